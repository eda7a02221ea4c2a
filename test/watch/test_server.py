"""The live page's server, on a port of its own."""

import json
import socket
from contextlib import closing
from http.client import HTTPConnection

import pytest

from sensorsel_ros import InputError
from sensorsel_ros.pages.live import LiveView
from sensorsel_ros.pages.server import DEFAULT_HOST, PageServer


@pytest.fixture(scope="module")
def server():
    with closing(PageServer(LiveView(), DEFAULT_HOST, 0)) as page_server:
        yield page_server


def ask(server, path="/state", method="GET", **headers):
    with closing(HTTPConnection(*server.server_address, timeout=5)) as connection:
        connection.request(
            method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
        )
        answer = connection.getresponse()
        return answer.status, answer.read().decode()


def test_it_listens_on_this_machine_and_says_what_it_waits_for(server):
    assert server.socket.getsockname()[0] == "127.0.0.1"
    assert "ROS_DOMAIN_ID" in json.loads(ask(server)[1])["status"]
    assert "://" not in ask(server, "/")[1]


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": "other.example"},
        {"Host": "127.0.0.1.other.example", "Origin": "http://127.0.0.1.other.example"},
        {"Host": "["},
        {"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Dest": "script"},
        {"Sec_Fetch_Site": "same-site", "Sec_Fetch_Dest": "iframe"},
    ],
)
@pytest.mark.parametrize("path", ["/", "/site", "/state"])
def test_other_origins_are_refused(server, path, headers):
    assert ask(server, path, **headers)[0] == 403


def test_a_link_and_a_tunnel_open_it_and_nothing_else_is_served(server):
    assert ask(server, "/", Sec_Fetch_Site="cross-site", Sec_Fetch_Dest="document")[0] == 200
    assert ask(server, Host="localhost:9", Origin="http://localhost:9")[0] == 200
    assert ask(server, "/../setup.py")[0] == 404
    assert {ask(server, method=method)[0] for method in ("POST", "PUT", "OPTIONS")} == {501}


def test_a_browser_that_stalls_holds_up_no_other(server):
    with socket.create_connection(server.server_address) as stalled:
        stalled.sendall(b"GET /state HTT")
        assert ask(server)[0] == 200


def test_a_port_that_is_taken_is_named(server):
    with pytest.raises(InputError, match=f"port {server.server_address[1]}"):
        PageServer(LiveView(), *server.server_address)
