"""A relay between nodes and their controller, which sees every message and may mistreat it."""

import heapq
import itertools
import threading
import time
from contextlib import contextmanager

import zmq


class Relay:
    """``treat(frame)`` gives the delay of each copy to pass on: [0] is a clean link."""

    def __init__(self, context, controller, treat):
        self.to_nodes, self.to_controller = [], []
        self.stopping = threading.Event()
        self._context, self._controller, self._treat = context, controller, treat
        self._front = context.socket(zmq.ROUTER)
        self.address = f"tcp://127.0.0.1:{self._front.bind_to_random_port('tcp://127.0.0.1')}"

    def serve(self):
        poller, backs, due, order = zmq.Poller(), {}, [], itertools.count()
        poller.register(self._front, zmq.POLLIN)
        while not self.stopping.is_set():
            for ready, _ in poller.poll(2):
                if ready is self._front:
                    route, frame = ready.recv_multipart()
                    if route not in backs:
                        backs[route] = self._context.socket(zmq.DEALER)
                        backs[route].connect(self._controller)
                        poller.register(backs[route], zmq.POLLIN)
                    self.to_controller.append((route, frame))
                    target, parts = backs[route], [frame]
                else:
                    route = next(route for route, back in backs.items() if back is ready)
                    self.to_nodes.append((route, frame := ready.recv()))
                    target, parts = self._front, [route, frame]
                for delay_s in self._treat(frame):
                    heapq.heappush(due, (time.monotonic() + delay_s, next(order), target, parts))
            while due and due[0][0] <= time.monotonic():
                _, _, target, parts = heapq.heappop(due)
                target.send_multipart(parts)
        for socket in self._front, *backs.values():
            socket.close(0)


@contextmanager
def relay(controller, treat=lambda frame: [0]):
    with zmq.Context() as context:
        running = Relay(context, controller, treat)
        thread = threading.Thread(target=running.serve)
        thread.start()
        try:
            yield running
        finally:
            running.stopping.set()
            thread.join()
