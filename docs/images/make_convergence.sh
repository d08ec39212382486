#!/bin/sh
# Draws convergence.png. APPORTION names the command, which needs the extra `ui`.
set -eu
here=$(dirname "$0")
"${APPORTION:-apportion}" simulate "$here/../../examples/paper-exponential-6.yaml" \
    --plot "$here/convergence.png"
