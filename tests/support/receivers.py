"""A webhook, a mail server and a tile server on loopback, which keep what they are sent."""

import email
import email.policy
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from aiosmtpd.controller import Controller
from PIL import Image

from tests.support.lengths import PATIENCE
from tests.support.services import free_port


def _start_server(handler):
    """Return an HTTP server that runs on another thread, and logs nothing."""
    handler.log_message = lambda *_: None
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=(0.02,)).start()
    return server


class TileServer:
    """Answers every GET with a green tile, and records its path and headers in `requests`."""

    def __enter__(self):
        self.requests = requests = []
        Image.new("RGB", (256, 256), "green").save(tile := io.BytesIO(), "png")

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                requests.append(f"{self.path}\n{self.headers}")
                self.send_response(200)
                self.end_headers()
                self.wfile.write(tile.getvalue())

        self._server = _start_server(Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.template = self.url + "/{z}/{x}/{y}.png"
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


class Webhook:
    """Receives Apprise's JSON messages.

    It refuses them while `status` is not 200, and does not answer while the event `awake` is clear.
    """

    def __init__(self):
        self.messages = []
        self.status = 200
        self.calls = 0
        self.awake = threading.Event()
        self.awake.set()
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                content = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                hook.calls += 1
                hook.awake.wait(PATIENCE)
                status = hook.status
                if status == 200:
                    hook.messages.append(content)
                self.send_response(status)
                self.end_headers()

        self._server = _start_server(Handler)
        self.place = f"127.0.0.1:{self._server.server_port}"
        self.address = f"json://hook:hunter2@{self.place}/hunter2?rto={PATIENCE}"

    @property
    def text(self):
        return "\n".join(message["message"] for message in self.messages)

    def close(self):
        self.awake.set()
        self._server.shutdown()
        self._server.server_close()


class MailServer:
    """Receives mail over SMTP. `address` is its Apprise URL."""

    def __init__(self):
        self.messages = []
        self._controller = Controller(self, "127.0.0.1", free_port(), ready_timeout=PATIENCE)
        self._controller.start()
        people = "from=fieldbit@example.org&to=operator@example.org"
        self.address = f"mailto://127.0.0.1:{self._controller.port}?{people}"
        self.close = self._controller.stop

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"

    def bodies(self, kind):
        """Return the messages' bodies of one kind, such as "plain" or "html"."""
        return [
            body.get_content() for message in self.messages if (body := message.get_body((kind,)))
        ]

    @property
    def text(self):
        return "\n".join(self.bodies("plain"))
