"""`bodyhub doctor`: check a deployment, and say what to mend."""

import argparse
import json

from bodyhub_cloud.ops.doctor import Verdict, examine


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "It changes nothing, and exits with status 1 if a check fails."
    parser.add_argument("--json", action="store_true")


def run(args: argparse.Namespace) -> int:
    findings = []
    for finding in examine():
        findings.append(finding)
        if not args.json:
            print(f"{finding.verdict:8} {finding.check:19} {finding.detail}", flush=True)
    if args.json:
        print(json.dumps([finding._asdict() for finding in findings], indent=2))
    return int(any(finding.verdict == Verdict.FAILED for finding in findings))
