"""Our results beside those of all five papers."""

import subprocess
import sys

# A process each, since some report their peak memory.
for paper in ("betts", "asaadi", "tanabe", "mifflin", "cheung"):
    print(f"\n# {paper.capitalize()}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.papers.{paper}"], check=True)
