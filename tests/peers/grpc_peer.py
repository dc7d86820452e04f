"""A gRPC server (`serve`) and client (`call ADDRESS METHOD TOKEN [MESSAGE...]`) for raw bytes."""

import json
import queue
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc


def whoami(request, context):
    context.set_trailing_metadata([("spent", str(len(request)))])
    return dict(context.invocation_metadata())["x-user-id"].encode()


def chat(requests, context):
    for request in requests:
        if request == b"fail":
            context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
        yield request.upper()


def serve():
    methods = {
        "WhoAmI": grpc.unary_unary_rpc_method_handler(whoami),
        "Chat": grpc.stream_stream_rpc_method_handler(chat),
    }
    server = grpc.server(ThreadPoolExecutor(8))
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test.Echo", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    server.wait_for_termination()


def call(address, method, token, *messages):
    """Sends each message only once the last is answered, so a proxy that buffers would hang."""
    outbox, replies = queue.Queue(), []
    channel = grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])
    metadata = [("authorization", f"Bearer {token}")] if token else []
    stream = channel.stream_stream(method)(iter(outbox.get, None), metadata=metadata, timeout=20)
    try:
        for message in messages:
            if message == "pause":
                time.sleep(1)
                continue
            if message == "wait":
                stream.code()
                break
            outbox.put(b"x" * 3_000_000 if message == "large" else message.encode())
            if method.endswith("Chat"):
                replies.append(next(stream))
                print("answered", file=sys.stderr, flush=True)
        outbox.put(None)
        replies.extend(stream)
    except grpc.RpcError:
        outbox.put(None)
    outcome = {
        "replies": [reply.decode() if len(reply) < 100 else len(reply) for reply in replies],
        "code": stream.code().name,
        "details": stream.details(),
        "trailers": dict(stream.trailing_metadata()),
    }
    print(json.dumps(outcome))


if __name__ == "__main__":
    {"serve": serve, "call": call}[sys.argv[1]](*sys.argv[2:])
