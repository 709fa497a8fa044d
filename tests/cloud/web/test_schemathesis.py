"""Generated requests, valid and not, to every documented operation.

BODYHUB_FUZZ_EXAMPLES makes the search longer.
"""

import os
import socket
import subprocess

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance

from bodyhub_cloud.clinic.accounts import sessions
from bodyhub_cloud.pipeline.imports import process
from bodyhub_cloud.web.http.identity import CSRF_HEADER, SESSION_COOKIE
from tests.support.records import furnish

EXAMPLES = int(os.environ.get("BODYHUB_FUZZ_EXAMPLES", "3"))


@pytest.fixture(autouse=True)
def contained(monkeypatch):
    """Nothing that is generated can make the application connect anywhere, or start an import."""

    def refuse(*_):
        raise AssertionError("the application tried to reach another server")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(process, "start", lambda *_: subprocess.Popen(["true"]))


def test_no_request_causes_a_server_error_or_an_answer_unlike_its_schema(site):
    ids, statuses = furnish(site), []
    schema = schemathesis.openapi.from_dict(site.app.openapi())
    schema.config.generation.update(with_security_parameters=False)
    operations = [result.ok() for result in schema.get_all_operations()]
    client = site.client()
    secret = site.session("administrator")
    credentials = {"Cookie": f"{SESSION_COOKIE}={secret}", CSRF_HEADER: sessions.csrf_token(secret)}

    def try_out(operation):
        takes_input = operation.query or operation.body
        modes = list(GenerationMode) if takes_input else [GenerationMode.POSITIVE]

        @settings(
            max_examples=EXAMPLES if takes_input else EXAMPLES // 2,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(
            st.one_of(operation.as_strategy(generation_mode=m) for m in modes), st.integers(0, 7)
        )
        def check(case, luck):
            if luck < 7:  # mostly name records that exist, to get past the gate
                case.path_parameters = {name: ids[name] for name in case.path_parameters or {}}
            sent = case.as_transport_kwargs(base_url="http://testserver", headers=credentials)
            response = client.request(**for_httpx(sent))
            statuses.append(response.status_code)
            case.validate_response(
                response, checks=[not_a_server_error, response_schema_conformance]
            )

        check()

    for operation in sorted(operations, key=removal_order):
        try_out(operation)
    assert 401 not in statuses
    assert sum(status < 300 for status in statuses) > len(operations) * 0.7
    assert statuses.count(422) > len(operations) / 8


def removal_order(operation):
    return operation.method == "delete", operation.path.endswith("{patient_id}")


def for_httpx(sent):
    sent = {name: value for name, value in sent.items() if name != "cookies"}
    if isinstance(sent.get("data"), bytes | str):
        sent["content"] = sent.pop("data")
    return sent
