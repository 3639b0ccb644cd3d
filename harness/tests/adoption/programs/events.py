"""A build event service on grpcio and Google's generated types. It prints each event's kind.

BuildGrid 0.4.4 has the types, but its own service fails every call.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
from buildgrid._protos.google.devtools.build.v1 import publish_build_event_pb2 as messages
from buildgrid._protos.google.devtools.build.v1 import publish_build_event_pb2_grpc as service
from google.protobuf.empty_pb2 import Empty


def show(ordered):
    print(ordered.event.WhichOneof("event"), flush=True)


class Events(service.PublishBuildEventServicer):
    def PublishLifecycleEvent(self, request, context):
        show(request.build_event)
        return Empty()

    def PublishBuildToolEventStream(self, requests, context):
        for number, request in enumerate(requests, start=1):
            event = request.ordered_build_event
            if event.sequence_number != number:
                context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"event {number} is missing")
            show(event)
            yield messages.PublishBuildToolEventStreamResponse(
                stream_id=event.stream_id, sequence_number=number
            )


server = grpc.server(ThreadPoolExecutor(4))
service.add_PublishBuildEventServicer_to_server(Events(), server)
server.add_insecure_port(sys.argv[1])
server.start()
server.wait_for_termination()
