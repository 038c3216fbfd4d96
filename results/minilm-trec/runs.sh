#!/bin/sh
# The study of this folder, on one thread, from the commit that began it.
#   runs.sh start WORK DATA_DIR   go on from the files here; checkpoints and the log go to WORK
#   runs.sh stop WORK             interrupt it, and copy its small files here
set -eu
COMMIT=b79229c41451b420b0869e238895cc9e199d7699
here=$(cd "$(dirname "$0")" && pwd)
root=$here/../..
work=$(mkdir -p "$2" && cd "$2" && pwd)

copy_small_files() {
    for part in comparison runs unfinished; do
        rm -rf "${2:?}/$part"
        [ ! -d "$1/$part" ] || cp -r "$1/$part" "$2/$part"
    done
    # The prices were measured once, on a quiet machine. The other calibration does not travel.
    mkdir -p "$2/calibration"
    cp "$1"/calibration/prices-*.json "$2/calibration"
}

case $1 in
start)
    data=$(cd "$3" && pwd)
    if [ ! -d "$work/code" ]; then
        mkdir -p "$work/code" "$work/out"
        git -C "$root" archive $COMMIT zobench | tar -x -C "$work/code"
        cp "$here/study.toml" "$work/code"
        copy_small_files "$here" "$work/out"
    fi
    cd "$work/code"
    # With this much time, neither the runs nor the tuning are cut short.
    OMP_NUM_THREADS=1 nohup nice -n 19 "$root/.venv/bin/python" -m zobench compare \
        --suite study.toml --metric loss --margin 0.01 --within 1000h \
        --device cpu --executor inline --data-dir "$data" --out "$work/out" \
        >>"$work/study.log" 2>&1 &
    echo $! >"$work/study.pid"
    ;;
stop)
    pid=$(cat "$work/study.pid")
    kill "$pid" 2>/dev/null || true
    while kill -0 "$pid" 2>/dev/null; do sleep 1; done
    rm "$work/study.pid"
    copy_small_files "$work/out" "$here"
    ;;
esac
