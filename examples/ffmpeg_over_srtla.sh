#!/bin/sh
# Play a video file as a live, encrypted SRT stream, on several links at once.
#
#   far host:  splitter stream receive --listen 0.0.0.0:5000 --forward 127.0.0.1:5002 &
#              ffplay "srt://127.0.0.1:5002?mode=listener&passphrase=$PASSPHRASE"
#   here:      ffmpeg_over_srtla.sh talk.mp4 srtla://gw.example.org:5000 --via auto
#
# Both ends need the same PASSPHRASE, of 10 to 79 characters. Set LATENCY_MS to change SRT's latency of one
# second, and PORT if 6000 is taken.
set -eu

if [ $# -lt 2 ] || [ -z "${PASSPHRASE:-}" ]; then
    echo "usage: PASSPHRASE=... $0 FILE srtla://HOST:PORT [STREAM OPTION]..." >&2
    exit 2
fi
file=$1 receiver=$2 port=${PORT:-6000}
shift 2

splitter stream send --listen "127.0.0.1:$port" --to "$receiver" "$@" &
sender=$!
trap 'kill "$sender" 2>/dev/null' EXIT

until ss -Hlun "sport = :$port" | grep -q .; do
    kill -0 "$sender"
    sleep 0.1
done

ffmpeg -nostdin -v warning -re -i "$file" -c copy -f mpegts -passphrase "$PASSPHRASE" \
    "srt://127.0.0.1:$port?latency=${LATENCY_MS:-1000}000&connect_timeout=20000"
