#!/usr/bin/env bash
# The first process of a node: prepares it, and then becomes systemd.
set -euo pipefail

# The kubelet and systemd set these, and they belong to the whole machine. They get plain files in
# their place.
mkdir -p /run/sysctl
for name in vm/{overcommit_memory,panic_on_oom} fs/{file-max,nr_open} \
  kernel/{panic,panic_on_oops,core_pattern,printk_devkmsg,keys/root_max{keys,bytes}}; do
  cat "/proc/sys/$name" >"/run/sysctl/${name##*/}"
  mount --bind "/run/sysctl/${name##*/}" "/proc/sys/$name"
done
# This tells systemd to leave the machine's devices alone.
mount -o remount,bind,ro /sys
# A CSI plugin's mounts must propagate to the kubelet and to other pods.
mount --make-rshared /
tr -d - </proc/sys/kernel/random/uuid >/etc/machine-id

# The node whose address ends in N gives its pods 10.244.N.0/24. The four nodes follow the gateway.
read -r _ _ address < <(ip -4 -brief address show eth0)
address=${address%/*}
own=${address##*.}
for other in 2 3 4 5; do
  ((other == own)) || ip route replace "10.244.$other.0/24" via "${address%.*}.$other"
done
echo 1 >/proc/sys/net/ipv4/ip_forward
mkdir -p /etc/cni/net.d
cat >/etc/cni/net.d/10-pods.conflist <<JSON
{
  "cniVersion": "0.3.1",
  "name": "pods",
  "plugins": [{
    "type": "ptp",
    "ipam": {
      "type": "host-local",
      "dataDir": "/run/cni-ipam",
      "routes": [{ "dst": "0.0.0.0/0" }],
      "ranges": [[{ "subnet": "10.244.$own.0/24" }]]
    }
  }]
}
JSON

# volumes.ts offers these to claims.
mkdir -p /var/volumes
mkdir -p -m 777 /var/volumes/{0..59}

export container=docker
[[ ! -e /sys/fs/cgroup/cgroup.controllers ]] || exec /sbin/init
# systemd would otherwise mount the version 2 hierarchy, where the engine has no cgroup of its own.
exec /sbin/init systemd.unified_cgroup_hierarchy=0 systemd.legacy_systemd_cgroup_controller=1
