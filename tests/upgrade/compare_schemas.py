"""What in a JSON Schema or an OpenAPI document would break a program written for an earlier one.

Only what travels counts: the names of components and of path parameters, and all prose, are free.
"""

import re
from enum import Enum, auto

_UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems")
_LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems")
_METHODS = ("get", "put", "post", "patch", "delete", "head", "options")


class Flow(Enum):
    SENT = auto()  # by the earlier program: all that was accepted must still be
    ANSWERED = auto()  # to it: all that it could rely on must still be there
    VALIDATED = auto()  # to it, and it refuses a value that its own schema does not allow


def schema_breaks(old, new, flow, where=""):
    return _Comparison(old, new, flow).breaks(old, new, where)


class _Comparison:
    def __init__(self, old_root, new_root, flow):
        self._old_root, self._new_root, self._flow = old_root, new_root, flow
        self._entered = set()

    def breaks(self, old, new, where):
        if (pair := (id(old), id(new))) in self._entered:  # a schema that contains itself
            return []
        self._entered.add(pair)
        olds, news = _alternatives(old, self._old_root), _alternatives(new, self._new_root)
        if self._flow is Flow.SENT:
            tries = [[(one, other) for other in news if _holds(other, one)] for one in olds]
        else:
            tries = [[(other, one) for other in olds if _holds(other, one)] for one in news]
        found = []
        for pairs in tries:
            outcomes = [list(self._one(*pair, where)) for pair in pairs]
            retyped = [f"{where} was {_types(olds)}, and is {_types(news)}"]
            found += min(outcomes, key=len, default=retyped)
        self._entered.remove(pair)
        return found

    def _one(self, old, new, where):
        for value in _values(old) or ():
            if _values(new) is not None and value not in _values(new):
                yield f"{where} has lost the value {value!r}"
        if self._flow is Flow.SENT:
            yield from (f"{where} has a stricter {key}" for key in _stricter(new, old))
        elif self._flow is Flow.VALIDATED:
            yield from (f"{where} has a looser {key}" for key in _stricter(old, new))
        elif old.get("format") not in (None, new.get("format")):
            yield f"{where} is no longer a {old['format']}"
        yield from self._fields(old, new, where)
        for key in ("items", "additionalProperties"):
            if isinstance(old.get(key), dict) and isinstance(new.get(key, {}), dict):
                yield from self.breaks(old[key], new.get(key, {}), f"{where}[]")
        places = old.get("prefixItems", ()), new.get("prefixItems", ())
        for index, pair in enumerate(zip(*places, strict=False)):
            yield from self.breaks(*pair, f"{where}[{index}]")

    def _fields(self, old, new, where):
        for name, schema in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.breaks(schema, new["properties"][name], f"{where}.{name}")
            else:
                yield f"{where}.{name} is gone"
        was, now = set(old.get("required", ())), set(new.get("required", ()))
        if self._flow is Flow.SENT:
            yield from (f"{where}.{name} is newly required" for name in sorted(now - was))
            if new.get("additionalProperties") is False is not old.get("additionalProperties"):
                yield f"{where} now refuses unknown fields"
        else:
            optional = (was - now) & set(new.get("properties", ()))
            yield from (f"{where}.{name} may now be left out" for name in sorted(optional))


def _alternatives(schema, root):
    """The schemas of one type each that `schema` allows, with references followed."""
    if "$ref" in schema:
        target = root
        for step in schema["$ref"].split("/")[1:]:
            target = target[step]
        return _alternatives(target | _without(schema, "$ref"), root)
    for key in ("anyOf", "oneOf", "allOf"):
        if key in schema:
            assert key != "allOf" or len(schema[key]) == 1, "cannot compare an intersection"
            rest = _without(schema, key)
            return [one for part in schema[key] for one in _alternatives(rest | part, root)]
    if isinstance(schema.get("type"), list):
        return [schema | {"type": kind} for kind in schema["type"]]
    if "type" not in schema and _values(schema):
        kinds = {str: "string", int: "integer", bool: "boolean", float: "number"}
        return [schema | {"type": kinds.get(type(_values(schema)[0]))}]
    return [schema]


def _without(schema, key):
    return {name: value for name, value in schema.items() if name != key}


def _holds(wide, narrow):
    kinds = wide.get("type"), narrow.get("type")
    return kinds[0] in (None, kinds[1]) or kinds == ("number", "integer")


def _types(alternatives):
    return " or ".join(sorted({one.get("type") or "anything" for one in alternatives}))


def _values(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum")


def _stricter(reader, writer):
    """The constraints by which `reader` refuses something that `writer` allows."""
    for keys, sign in ((_UPPER, 1), (_LOWER, -1)):
        for key in keys:
            if key in reader and sign * reader[key] < sign * writer.get(key, sign * float("inf")):
                yield key
    for key in ("pattern", "format", "multipleOf"):
        if reader.get(key) not in (None, writer.get(key)):
            yield key
    read, written = _values(reader), _values(writer)
    if read is not None and (written is None or not set(written) <= set(read)):
        yield "set of values"


def openapi_breaks(old, new):
    sent, answered = _Comparison(old, new, Flow.SENT), _Comparison(old, new, Flow.ANSWERED)
    today = _operations(new)
    for key, (path, was) in _operations(old).items():
        where = f"{key[0].upper()} {path}"
        if key not in today:
            yield f"{where} is gone"
            continue
        new_path, now = today[key]
        yield from sent.breaks(_parameters(path, was), _parameters(new_path, now), where)
        body, new_body = was.get("requestBody", {}), now.get("requestBody", {})
        if new_body.get("required") and not body.get("required"):
            yield f"{where} newly requires a body"
        yield from _content_breaks(sent, body, new_body, f"{where} body")
        for status, response in was["responses"].items():
            if status in now["responses"]:
                answer = now["responses"][status]
                yield from _content_breaks(answered, response, answer, f"{where} {status}")
            else:
                yield f"{where} no longer answers {status}"
        for given in _credentials(old, was):
            if not any(needed <= given for needed in _credentials(new, now)):
                yield f"{where} no longer admits {sorted(given) or 'anyone'}"


def _operations(document):
    return {
        (method, re.sub(r"\{\w+\}", "{}", path)): (path, operation)
        for path, item in document["paths"].items()
        for method, operation in item.items()
        if method in _METHODS
    }


def _parameters(path, operation):
    """As the schema of one object. A parameter in the path is known by its place."""
    places, schema = re.findall(r"\{(\w+)\}", path), {"properties": {}, "required": []}
    for one in operation.get("parameters", ()):
        name = f"{one['in']}:{places.index(one['name']) if one['in'] == 'path' else one['name']}"
        schema["properties"][name] = one["schema"]
        schema["required"] += [name] * one.get("required", False)
    return schema


def _content_breaks(comparison, old, new, where):
    for media_type, content in old.get("content", {}).items():
        if (now := new.get("content", {}).get(media_type)) is None:
            yield f"{where} is no longer {media_type}"
        else:
            yield from comparison.breaks(content.get("schema", {}), now.get("schema", {}), where)


def _credentials(document, operation):
    """Each way in, as the set of what it takes: how the secret is sent, and its scopes."""
    ways = []
    for way in operation.get("security") or [{}]:
        ways.append(takes := set())
        for name, scopes in way.items():
            scheme = document["components"]["securitySchemes"][name]
            takes |= {scheme.get("scheme") or f"{scheme['in']} {scheme['name']}", *scopes}
    return ways
