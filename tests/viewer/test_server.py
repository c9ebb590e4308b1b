import socket
from urllib.parse import urlsplit

import aiohttp
import pytest
from aiohttp import web

from streamproc.config.viewer import ViewerConfig
from streamproc.daemon.web.server import serving
from streamproc.errors import InputError


async def hello(_):
    return web.Response(text="hello")


ROUTES = [web.route("*", "/", hello)]


async def status_of(url, method="GET", **headers):
    async with aiohttp.request(method, url, headers=headers) as response:
        return response.status


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Host": "localhost:9000", "Origin": "http://localhost:9000"}, 200),
        ({"Host": "[::1]:9000"}, 200),
        ({"Host": "Wall.test", "Origin": "https://wall.test"}, 200),
        ({"Host": "other.test"}, 403),
        ({"Host": "other.test", "Origin": "http://other.test"}, 403),
        ({"Host": "localhost.other.test"}, 403),
        ({"Host": "other.test@localhost"}, 403),
        ({"Host": "192.0.2.1"}, 403),
        ({"Host": "["}, 403),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
async def test_host_and_origin_are_checked(headers, status):
    async with serving(ViewerConfig(port=0, allowed_hosts=["wall.test"]), ROUTES) as url:
        assert urlsplit(url).hostname == "127.0.0.1"
        assert await status_of(url, **headers) == status


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE", "PATCH"])
async def test_the_server_is_read_only(method):
    async with serving(ViewerConfig(port=0), ROUTES) as url:
        assert await status_of(url, method) == 405


async def test_a_busy_port_is_an_error_only_if_the_configuration_names_it():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        async with serving(ViewerConfig.model_construct(set(), port=port), ROUTES) as url:
            assert urlsplit(url).port != port
            assert await status_of(url) == 200
        with pytest.raises(InputError, match=f"port {port}: Address already in use"):
            async with serving(ViewerConfig(port=port), ROUTES):
                pass
