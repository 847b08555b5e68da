#!/busybox sh
# The guest's first process. Its root is the host's, read-only, under a disk that takes the changes.
set -e
/busybox mkdir -p /bin /dev /host /disk /guest
/busybox --install -s /bin
mount -t devtmpfs dev /dev
for module in /modules/*.ko; do insmod "$module"; done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t ext4 /dev/vda /disk
mkdir -m 755 /disk/upper /disk/work
mkdir -m 1777 /disk/tmp
mount -t overlay -o lowerdir=/host,upperdir=/disk/upper,workdir=/disk/work root /guest

cd /guest
mount -t proc proc proc
mount -t sysfs sys sys
mount -t cgroup2 cgroup sys/fs/cgroup
mount -t fusectl fusectl sys/fs/fuse/connections
mount -t devtmpfs dev dev
mkdir -p dev/shm dev/pts scratch
mount -t tmpfs shm dev/shm
mount -t devpts pts dev/pts
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin
ln -s fd/1 dev/stdout
ln -s fd/2 dev/stderr
# Tests compare with a local disk, which an overlay is not. /tmp stays the host's, since a checkout may be there.
mount -o bind /disk/tmp scratch
ip link set lo up

cp /busybox /command.sh .
exec switch_root /guest /bin/bash /command.sh
