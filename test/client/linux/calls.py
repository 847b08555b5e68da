"""The system calls that Node lacks, and descriptors that stay open from one step to the next."""
import contextlib
import ctypes
import json
import os
import random
import stat
import zlib

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
AT_SYMLINK_FOLLOW = 0x400
FALLOCATE_MODES = {
    'plain': 0,
    'keep-size': 0x1,
    'punch-hole': 0x3,
    'zero-range': 0x10,
    'zero-range-keep-size': 0x11,
}
RENAME_FLAGS = {'noreplace': 1, 'exchange': 2, 'whiteout': 4, 'whiteout-noreplace': 5}
XATTR_FLAGS = {'any': 0, 'create': os.XATTR_CREATE, 'replace': os.XATTR_REPLACE}
# As in operations.ts.
SET_TIMES_END_NS = 1_500_000_000 * 10**9

# Stands in for an empty slot, and gives EBADF.
CLOSED = 1_000_000

held = {}


def checked(result):
    if result == -1:
        raise OSError(ctypes.get_errno(), 'libc')


@contextlib.contextmanager
def opened(file, flags):
    """`file` is a path, or the slot of a held descriptor."""
    if isinstance(file, int):
        yield held.get(file, CLOSED)
        return
    fd = os.open(file, flags)
    try:
        yield fd
    finally:
        os.close(fd)


def flags_of(names):
    return sum(getattr(os, 'O_' + name) for name in names.split('|'))


def hold(slot, path, flags, mode):
    keep(slot, os.open(path, flags_of(flags), mode))


def hold_tmpfile(slot, directory, flags, mode):
    keep(slot, os.open(directory, os.O_TMPFILE | flags_of(flags), mode))


def keep(slot, fd):
    previous, held[slot] = held.get(slot), fd
    if previous is not None:
        os.close(previous)


def release(slot):
    os.close(held.pop(slot, CLOSED))


def release_all():
    while held:
        os.close(held.popitem()[1])


def sync(slot):
    os.fsync(held[slot])


def link_held(slot, path):
    source = b'/proc/self/fd/%d' % held.get(slot, CLOSED)
    checked(libc.linkat(AT_FDCWD, source, AT_FDCWD, os.fsencode(path), AT_SYMLINK_FOLLOW))


def write_held(slot, seed, offset, length):
    return os.pwrite(held.get(slot, CLOSED), random.Random(seed).randbytes(length), offset)


def read_held(slot, offset, length):
    data = os.pread(held.get(slot, CLOSED), length, offset)
    return {'length': len(data), 'crc32': zlib.crc32(data)}


def truncate_held(slot, size):
    os.ftruncate(held.get(slot, CLOSED), size)


def fallocate(mode, file, offset, length):
    with opened(file, os.O_WRONLY) as fd:
        offset, length = ctypes.c_int64(offset), ctypes.c_int64(length)
        checked(libc.fallocate64(fd, FALLOCATE_MODES[mode], offset, length))


def copy_range(source, source_offset, target, target_offset, length):
    with opened(source, os.O_RDONLY) as reader, opened(target, os.O_WRONLY) as writer:
        return os.copy_file_range(reader, writer, length, source_offset, target_offset)


def rename(flags, old, new):
    old, new = os.fsencode(old), os.fsencode(new)
    checked(libc.renameat2(AT_FDCWD, old, AT_FDCWD, new, RENAME_FLAGS[flags]))


def descriptor_or_path(file):
    return held.get(file, CLOSED) if isinstance(file, int) else file


def set_xattr(file, name, value, flags):
    os.setxattr(descriptor_or_path(file), name, bytes.fromhex(value), XATTR_FLAGS[flags])


def get_xattr(file, name):
    return os.getxattr(descriptor_or_path(file), name).hex()


def remove_xattr(file, name):
    os.removexattr(descriptor_or_path(file), name)


def checksum(path):
    """Also counts the bytes, since reads could end elsewhere than `stat` says."""
    length = crc = 0
    with opened(path, os.O_RDONLY) as fd:
        while data := os.read(fd, 2**20):
            length, crc = length + len(data), zlib.crc32(data, crc)
    return {'length': length, 'crc32': crc}


def attributes(path, follow):
    found = os.stat(path, follow_symlinks=follow)
    # The label of a security module belongs to the machine.
    names = [n for n in os.listxattr(path, follow_symlinks=follow) if n != 'security.selinux']
    return found, {
        'mode': f'{found.st_mode:o}',
        'uid': found.st_uid,
        'gid': found.st_gid,
        'nlink': found.st_nlink,
        'rdev': found.st_rdev,
        # A directory's size differs between any two file systems.
        'size': None if stat.S_ISDIR(found.st_mode) else found.st_size,
        'mtime': str(found.st_mtime_ns) if found.st_mtime_ns < SET_TIMES_END_NS else 'now',
        'xattrs': {name: os.getxattr(path, name, follow_symlinks=follow).hex() for name in names},
    }


def stat_held(slot):
    return attributes(held.get(slot, CLOSED), True)[1]


def describe_held(slot):
    return {**stat_held(slot), 'contents': checksum(f'/proc/self/fd/{held[slot]}')}


def describe_tree(root):
    tree, first_names = {}, {}

    def visit(name):
        found, node = attributes(root + name, False)
        tree[name] = node
        node['sameAs'] = first_names.setdefault(found.st_ino, name)
        if stat.S_ISDIR(found.st_mode):
            for child in sorted(os.listdir(root + name)):
                visit(f'{name}/{child}')
        elif stat.S_ISLNK(found.st_mode):
            node['target'] = os.readlink(root + name)
        elif stat.S_ISREG(found.st_mode):
            node['contents'] = checksum(root + name)

    visit('')
    return tree


@contextlib.contextmanager
def acting_as(uid, gid, groups=()):
    if uid == os.geteuid():
        yield
        return
    own_gid, own_groups = os.getegid(), os.getgroups()
    os.setgroups(groups)
    os.setegid(gid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(own_gid)
        os.setgroups(own_groups)


def run(request):
    user, umask, (name, *args) = json.loads(request)
    os.umask(umask)
    with acting_as(**user):
        return {'value': globals()[name](*args)}
