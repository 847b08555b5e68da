#!/usr/bin/env bash
# Run in a mount namespace of its own. Sets up there what a user of a desktop has: a /dev/fuse that is open to all,
# a setuid fusermount3, an account, and a home in /mnt with DirPath. It holds the namespace until its input ends.
set -euo pipefail
user=$1 scratch=$2 node=$3 connection=$4
checkout=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../../..")
umask 022

mount -t tmpfs -o mode=755 desktop "$scratch"
cd "$scratch"
mkdir bin dirpath dirpath/node_modules
install -d -o "$user" -g "$user" home home/shared
install -o "$user" -m 600 "$connection" home/connection.json

mknod -m 666 fuse c 10 229
mount --bind fuse /dev/fuse
echo "tester:x:$user:$user::/mnt/home:/bin/sh" | cat /etc/passwd - >passwd
mount --bind passwd /etc/passwd
touch fuse.conf
[[ ! -e /etc/fuse.conf ]] || mount --bind fuse.conf /etc/fuse.conf
install -m 4755 "$(command -v fusermount3)" bin

# The checkout and Node may lie where other users cannot go.
cp -r --no-preserve=mode "$checkout"/{package.json,cli,client,core,crds,node,operator,sizing} dirpath
mount --bind "$checkout/node_modules" dirpath/node_modules
touch bin/node
mount --bind "$node" bin/node
mount --rbind . /mnt

echo ready
exec cat
