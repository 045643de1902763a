"""The services, called with nothing but python3-grpcio and the .proto files.

Run as a program, it reads calls as JSON from standard input and prints their replies. Tests use it that
way, through `call`, because gRPC's threads do not survive the forks that other tests make.
"""

import faulthandler
import importlib
import json
import os
import sys
import tempfile
from pathlib import Path

import rig

CALL_TIMEOUT_S = 10
PROTOS = sorted((rig.CHECKOUT / "proto").glob("*.proto"))


def call(address, calls, *, trust=None, identity=None, server_name=None):
    """Makes each call, a pair such as ("Manager.List", {"dir": 1}), and returns each one's replies.

    Messages are in protobuf's JSON form. A failed call gives {"status": NAME, "errno": N or None}.
    `trust` is a federation's keys directory, or None for no TLS; `identity` is the one whose admin calls.
    """
    order = {"address": address, "calls": calls, "trust": trust, "identity": identity, "name": server_name}
    return json.loads(rig.run(sys.executable, __file__, input=json.dumps(order, default=str)).stdout)


def load_services():
    with tempfile.TemporaryDirectory() as directory:
        rig.run("protoc", f"-I{PROTOS[0].parent}", f"--python_out={directory}", *PROTOS)
        sys.path.insert(0, directory)
        modules = [importlib.import_module(f"{proto.stem}_pb2") for proto in PROTOS]
    return {name: each for module in modules for name, each in module.DESCRIPTOR.services_by_name.items()}


def main(address, calls, trust, identity, name):
    import grpc
    from google.protobuf import json_format, symbol_database

    options = [("grpc.enable_http_proxy", 0)] + ([("grpc.ssl_target_name_override", name)] if name else [])
    if trust:
        own = [Path(identity, file).read_bytes() for file in ("admin.key", "admin.pem")] if identity else []
        credentials = grpc.ssl_channel_credentials(Path(trust, "ca.pem").read_bytes(), *own)
        channel = grpc.secure_channel(address, credentials, options)
    else:
        channel = grpc.insecure_channel(address, options)

    services, message_class, outcomes = load_services(), symbol_database.Default().GetSymbol, []
    for full_name, fields in calls:
        service, method = full_name.split(".")
        method = services[service].methods_by_name[method]
        request = json_format.ParseDict(fields, message_class(method.input_type.full_name)())
        # On the wire, a unary reply is a stream of one.
        stub = channel.unary_stream(f"/atlas.{service}/{method.name}")
        try:
            packed = list(stub(request.SerializeToString(), timeout=CALL_TIMEOUT_S))
        except grpc.RpcError as error:
            code = dict(error.trailing_metadata() or ()).get("atlas-errno")
            outcomes.append({"status": error.code().name, "errno": code and int(code)})
            continue
        replies = map(message_class(method.output_type.full_name).FromString, packed)
        outcomes.append(
            [json_format.MessageToDict(each, preserving_proto_field_name=True) for each in replies]
        )
    return outcomes


if __name__ == "__main__":
    faulthandler.dump_traceback_later(0.9 * rig.COMMAND_TIMEOUT_S * rig.TIME_SCALE, exit=True)
    print(json.dumps(main(**json.load(sys.stdin))), flush=True)
    # The interpreter's shutdown would wait for gRPC's threads, with no limit.
    os._exit(0)
