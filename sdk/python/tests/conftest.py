import os

import pytest
from support import POLICY, Relay, serve

for name in list(os.environ):
    if name.startswith(("FERRULE_", "CONTROL_PLANE_", "LANGSMITH_", "LANGCHAIN_")) and name != "FERRULE_BINARY":
        del os.environ[name]
os.environ.update(
    CREWAI_DISABLE_TELEMETRY="true",
    CREWAI_DISABLE_TRACKING="true",
    CREWAI_DISABLE_VERSION_CHECK="true",
    CREWAI_TRACING_ENABLED="false",
    LANGSMITH_TRACING="false",
    OTEL_SDK_DISABLED="true",
)


@pytest.fixture(scope="session", params=["proxy", "control"])
def server(request, tmp_path_factory):
    with serve(request.param, POLICY, tmp_path_factory.mktemp("home")) as server:
        yield server


@pytest.fixture(scope="session")
def proxy(tmp_path_factory):
    with serve("proxy", POLICY, tmp_path_factory.mktemp("home")) as server:
        yield server


@pytest.fixture
def relay(proxy):
    with Relay(proxy) as relay:
        yield relay
