import { lengthOf } from '../../core/codec.ts';
import { CHUNK_BYTES, MAX_CHUNKS_PER_COMMIT } from '../../core/limits.ts';
import { MAX_RANGES_PER_COMMIT } from '../../core/protocol/mds-operations.ts';

// Cutting writes into commits and chunks. These functions only decide, and copy no bytes.

/** A write of up to this many bytes is one commit, so it is atomic. */
export const COMMIT_BYTES = MAX_CHUNKS_PER_COMMIT * CHUNK_BYTES;

/** Bytes that follow each other in a file. */
export interface Run {
  /** Null appends. Such a run is written alone. */
  offset: number | null;
  buffers: Buffer[];
}

/** The same bytes in groups of `groupBytes`, and then the rest. */
export function regroup(buffers: Buffer[], groupBytes: number): Buffer[][] {
  const groups: Buffer[][] = [];
  let room = 0;
  for (const buffer of buffers) {
    for (let at = 0; at < buffer.length; ) {
      if (room === 0) {
        groups.push([]);
        room = groupBytes;
      }
      const part = buffer.subarray(at, at + room);
      groups.at(-1)?.push(part);
      at += part.length;
      room -= part.length;
    }
  }
  return groups;
}

/** In order. A run is divided only if it is too long for any commit. */
export function commitsOf(runs: Run[]): Run[][] {
  const commits: Run[][] = [];
  let room = 0;
  for (const { offset, buffers: all } of runs) {
    for (const [index, buffers] of regroup(all, COMMIT_BYTES).entries()) {
      const length = lengthOf(buffers);
      if (length > room || commits.at(-1)?.length === MAX_RANGES_PER_COMMIT) {
        commits.push([]);
        room = COMMIT_BYTES;
      }
      commits
        .at(-1)
        ?.push({ offset: offset === null ? null : offset + index * COMMIT_BYTES, buffers });
      room -= length;
    }
  }
  return commits;
}
