#!/bin/sh
# Creates .venv with a Python of 3.12 or later, or says what is missing.
set -eu

fail() {
    echo "error: $*" >&2
    exit 1
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

find_python() {
    for candidate in python3 python3.12 python3.13 python3.14 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3; do
        if is_recent "$candidate"; then
            echo "$candidate"
            return
        fi
    done
}

if .venv/bin/python -m pip --version >/dev/null 2>&1; then
    exit 0
fi

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "DOLFINx's wheel exists for Linux on x86-64 only. See docs/install.md for other routes."
python=${PYTHON:-$(find_python)}
is_recent "$python" ||
    fail "Python 3.12 or later is needed. Install one, or name it: make PYTHON=/path/to/python"
command -v "${CC:-cc}" >/dev/null ||
    fail "A C compiler is needed to compile forms. On Debian or Ubuntu: apt install gcc"
[ -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
    fail "Python's headers are needed to compile forms. On Debian or Ubuntu: apt install python3-dev"
"$python" -m venv --clear .venv ||
    fail "$python cannot create a virtual environment. On Debian or Ubuntu: apt install python3-venv"
