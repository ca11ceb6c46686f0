"""Run the README's examples in the current folder, with the bilevel-opf that is installed."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import bilevel

PROJECT = Path(__file__).resolve().parent.parent
BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

if not Path(bilevel.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()):
    sys.exit(f"bilevel comes from {bilevel.__file__}, and not from this environment")

blocks = BLOCK.findall((PROJECT / "README.md").read_text(encoding="utf-8"))
shell = "\n".join(code for language, code in blocks if language == "sh")
script = "\n".join(code for language, code in blocks if language == "python")
# The other commands install and test the package, which .ci/run does itself.
commands = [line for line in re.split(r"\n| && ", shell) if line.startswith("bilevel ")]
if not commands or not script:
    sys.exit("the README has no shell example, or no Python example")

Path("example.py").write_text(script, encoding="utf-8")
for command in (*commands, "python example.py"):
    print(f"$ {command}", flush=True)
    program, *arguments = shlex.split(command, comments=True)
    installed = Path(sys.executable).with_name(program)
    subprocess.run([installed, *arguments], check=True, stdout=subprocess.DEVNULL)
