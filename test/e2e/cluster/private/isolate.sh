#!/usr/bin/env bash
# Runs in the workspace as the first process of the engine's new namespaces. It moves to a root of
# its own, so that the engine neither changes the machine's files nor keeps its mounts alive, and
# then becomes the registry and dockerd. The network has no route out.
set -euo pipefail
(($$ == 1)) || { echo "This would change the machine's own mounts: it only runs under daemon.ts." >&2; exit 1; }
system=$1
registry_port=$2

mkdir -p root root-changes root-work docker registry
mount --no-mtab -t overlay overlay -o "lowerdir=$system,upperdir=root-changes,workdir=root-work" root
install -m 755 "$(dirname "${BASH_SOURCE[0]}")/runc-within-bounds.sh" root/usr/local/bin/
mkdir root/workspace root/machine
mount --no-mtab --bind . root/workspace
mount --no-mtab --rbind /dev root/dev
mount --no-mtab -t proc proc root/proc
mount --no-mtab -t sysfs sysfs root/sys
mount --no-mtab -t tmpfs tmpfs root/run
cgroup_type=$(stat --file-system --format %T /sys/fs/cgroup)
cd root
pivot_root . machine
cd /
hash -r
umount --lazy /machine

# Mounted afresh, the hierarchies have the engine's cgroups as their roots.
if [[ $cgroup_type == cgroup2fs ]]; then
  mount -t cgroup2 cgroup2 /sys/fs/cgroup
  # Only a cgroup without processes can hand controllers to its children.
  mkdir /sys/fs/cgroup/init
  echo $$ >/sys/fs/cgroup/init/cgroup.procs
  sed -E 's/\S+/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
else
  mount -t tmpfs tmpfs /sys/fs/cgroup
  while IFS=: read -r _ controllers _; do
    [[ $controllers ]] || continue
    directory=/sys/fs/cgroup/${controllers#name=}
    mkdir "$directory"
    mount -t cgroup -o "${controllers/#name=/none,name=}" cgroup "$directory"
    # Programs look for a hierarchy of several controllers under the name of each.
    [[ $controllers != *,* ]] || for name in ${controllers//,/ }; do ln -s "$directory" "/sys/fs/cgroup/$name"; done
  done </proc/self/cgroup
fi

# dockerd raises these, and they belong to the whole machine. It gets plain files in their place.
for name in root_maxkeys root_maxbytes; do
  cat "/proc/sys/kernel/keys/$name" >"/run/$name"
  mount --bind "/run/$name" "/proc/sys/kernel/keys/$name"
done

mount --make-rshared /
ip link set lo up
echo 'nameserver 127.0.0.1' >/etc/resolv.conf
echo '127.0.0.1 localhost' >/etc/hosts

cat >/etc/registry.yaml <<YAML
version: 0.1
log: { level: error, accesslog: { disabled: true } }
storage: { filesystem: { rootdirectory: /workspace/registry } }
http: { addr: ":$registry_port" }
YAML
docker-registry serve /etc/registry.yaml &

# `container` keeps dockerd from loading an AppArmor profile into the machine's kernel.
container=dirpath exec tini -- dockerd --label=dirpath-private=true --log-level=warn \
  --host=unix:///workspace/docker.sock --group=root --data-root=/workspace/docker \
  --storage-driver=overlay2 --exec-opt=native.cgroupdriver=cgroupfs --oom-score-adjust=0 \
  --add-runtime=within-bounds=/usr/local/bin/runc-within-bounds.sh --default-runtime=within-bounds
