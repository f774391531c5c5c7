#!/bin/sh
# Copies programs to DIR/bin, and the libraries that they load to their own paths under DIR.
#
#     deploy/rootfs.sh DIR PROGRAM...
set -eu

root=$1
shift
mkdir -p "$root/bin"
for program in "$@"; do
    cp "$program" "$root/bin/"
    for word in $(ldd "$program" 2>/dev/null || true); do
        case $word in
        /*)
            mkdir -p "$root${word%/*}"
            cp "$word" "$root$word"
            ;;
        esac
    done
done
