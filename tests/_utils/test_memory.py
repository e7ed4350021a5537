import subprocess
import sys

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_limit_on_the_address_space_is_seen():
    script = (
        "import resource, psutil; from mcmc_psp._utils.memory import require_memory;"
        "limit = psutil.Process().memory_info().vms + 2**28;"
        "resource.setrlimit(resource.RLIMIT_AS, (limit, limit));"
        "require_memory(2**29, 'This', '')"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "This would need about 0.5 GB of memory, and 0.3 GB is free" in result.stderr
