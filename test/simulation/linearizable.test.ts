import { expect, test } from 'vitest';
import type { Call } from './checks/history.ts';
import { findViolation } from './checks/linearizable.ts';
import { append, create, read, stat } from './model/file-operations.ts';
import { mkdir, remove } from './model/name-operations.ts';
import { OK, type Operation } from './model/operation.ts';

const call = (
  operation: Operation,
  calledAt: number,
  returnedAt: number,
  outcome?: string,
): Call => ({
  operation,
  calledAt,
  returnedAt,
  outcome,
});
const made = call(create('/a', 1, ''), 1, 2, OK);

test.each([read('/a'), stat('/a'), append('/a', 'x')])(
  'the check of $title that finds no file',
  (operation) => {
    const missed = call(operation, 101, 102, 'ENOENT');
    const unanswered = Array.from({ length: 20 }, (_, at) =>
      call(mkdir(`/n${at}`, 2 + at), 3 + at, Infinity),
    );
    // The orders of the calls without an answer must not swamp the search for the one that explains
    // it.
    expect(
      findViolation([made, ...unanswered, call(remove('unlink', '/a'), 100, 103, OK), missed]),
    ).toBeUndefined();
    expect(findViolation([made, missed, call(remove('unlink', '/a'), 103, 104, OK)])).toMatch(
      /^not linearizable/,
    );
  },
);
