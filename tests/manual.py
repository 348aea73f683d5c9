"""Runs the examples in a page of Markdown."""

import re
import shlex
from pathlib import Path

from jax_vhl._cli import main, parser


def run_examples(text, name):
    namespace = {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, name, "exec"), namespace)
        for line in re.findall(r"^jax-vhl (.*)", code.replace("\\\n", ""), re.M):
            words = shlex.split(line, comments=True)
            parser().parse_args(words)
            if words[0] in ("recover", "echoes", "spots") and Path(words[1]).exists():
                assert main(words) == 0


def commands_in(text):
    """Each command's words, and the exit status that its comment gives."""
    blocks = "".join(re.findall(r"^```sh\n(.*?)^```", text, re.M | re.S)).replace("\\\n", "")
    lines = re.findall(r"^jax-vhl (.*)", blocks, re.M)
    return [(shlex.split(line, comments=True), int("exits with 1" in line)) for line in lines]
