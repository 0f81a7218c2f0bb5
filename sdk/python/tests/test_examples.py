import subprocess
import sys

import pytest
from support import SDK, serve


# -S leaves out site-packages, to show that the package needs nothing else.
@pytest.mark.parametrize("command", ["-S refund.py", "langchain_agent.py", "crewai_crew.py"])
def test_example(command, tmp_path):
    with serve("proxy", SDK / "example-policy.yaml", tmp_path) as server:
        env = server.env | {"FERRULE_URL": server.url, "FERRULE_CLIENT_TOKEN": server.token}
        output = ""
        with subprocess.Popen(
            [sys.executable, *command.split()], cwd=SDK / "python/examples", env=env, stdout=subprocess.PIPE, text=True
        ) as example:
            for line in example.stdout:
                output += line
                if line.startswith("Waiting for: ferrule "):
                    server.cli(*line.split()[3:])
    assert example.returncode == 0
    assert "Refunded 20 on" in output and "go through finance" in output and "Refunded 5000" not in output
    assert ("Refunded 500 on" in output) == ("refund.py" in command)
