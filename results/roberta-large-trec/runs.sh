#!/bin/sh
# The two runs of this folder, on one thread each, from the commit that began them.
#   runs.sh start WORK DATA_DIR   go on from the files here; checkpoints and logs go to WORK
#   runs.sh stop WORK             interrupt both, and copy their small files here
set -eu
COMMIT=f2f558bdb64f6e8d1c5628095fb5694a15e0e4d0
here=$(cd "$(dirname "$0")" && pwd)
root=$here/../..
work=$(mkdir -p "$2" && cd "$2" && pwd)

copy_small_files() {
    for part in unfinished runs replay; do
        rm -rf "${2:?}/$part"
        [ ! -d "$1/$part" ] || cp -r "$1/$part" "$2/$part"
    done
}

start() {
    OMP_NUM_THREADS=1 nohup nice -n 19 "$root/.venv/bin/python" -m zobench run \
        --suite roberta --tasks trec --seeds 13 --methods "$@" \
        --budget steps --limit 3000 --set evaluations=8 --set dev_size=64 \
        --device cpu --executor inline --data-dir "$data" --out "$work/out" \
        >>"$work/$1.log" 2>&1 &
    echo $! >"$work/$1.pid"
}

case $1 in
start)
    data=$(cd "$3" && pwd)
    if [ ! -d "$work/code" ]; then
        mkdir -p "$work/code" "$work/out"
        git -C "$root" archive $COMMIT zobench | tar -x -C "$work/code"
        copy_small_files "$here" "$work/out"
    fi
    cd "$work/code"
    start conmezo
    start mezo --set lr=2e-6
    ;;
stop)
    pids=$(cat "$work"/*.pid)
    kill $pids 2>/dev/null || true
    for pid in $pids; do
        while kill -0 "$pid" 2>/dev/null; do sleep 1; done
    done
    rm "$work"/*.pid
    copy_small_files "$work/out" "$here"
    ;;
esac
