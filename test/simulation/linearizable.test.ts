import { describe, expect, test } from 'vitest';
import type { Call } from './checks/history.ts';
import { findViolation } from './checks/linearizable.ts';
import { showCells } from './model/cells.ts';
import { append, create, read, stat, write } from './model/file-operations.ts';
import { mkdir, remove, rename } from './model/name-operations.ts';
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
/** The orders of these calls without an answer swamp a search that has to go back past them. */
const unanswered = Array.from({ length: 20 }, (_, at) =>
  call(mkdir(`/n${at}`, 2 + at), 3 + at, Infinity),
);

test.each([read('/a'), stat('/a'), append('/a', 'x')])(
  'the check of $title that finds no file',
  (operation) => {
    const missed = call(operation, 101, 102, 'ENOENT');
    expect(
      findViolation([made, ...unanswered, call(remove('unlink', '/a'), 100, 103, OK), missed]),
    ).toBeUndefined();
    expect(findViolation([made, missed, call(remove('unlink', '/a'), 103, 104, OK)])).toMatch(
      /^not linearizable/,
    );
  },
);

test('an append may have gone to a file that it made, and that a rename then replaced', () => {
  const history = [
    made,
    ...unanswered,
    call(append('/b', 'x', 99), 100, 103, OK),
    call(rename('/a', '/b', true), 101, 102, OK),
    call(read('/b'), 104, 105, showCells('')),
  ];
  expect(findViolation(history)).toBeUndefined();
});

// Beside each history that is rejected is a nearly identical one that is accepted. All begin with
// the empty file /a, whose content is written as one character for each cell.

const wrote = (cells: string, calledAt: number, returnedAt: number): Call =>
  call(write('/a', 0, cells), calledAt, returnedAt, OK);
const appended = (cells: string, calledAt: number, returnedAt: number): Call =>
  call(append('/a', cells), calledAt, returnedAt, OK);
const saw = (cells: string, calledAt: number, returnedAt: number): Call =>
  call(read('/a'), calledAt, returnedAt, showCells(cells));
/** The client was never told the outcome. */
const timedOut = (operation: Operation, calledAt: number): Call =>
  call(operation, calledAt, Infinity);

function expectAccepted(...calls: Call[]): void {
  expect(findViolation([made, ...calls])).toBeUndefined();
}

/** The checker must have tried every order, and must blame the last call. */
function expectRejected(...calls: Call[]): void {
  const blamed = `not linearizable: nothing explains #${calls.at(-1)?.calledAt} `;
  expect(findViolation([made, ...calls])).toContain(blamed);
}

describe('a stale read', () => {
  const old = wrote('o', 3, 4);

  test('is rejected once the write has returned, and accepted while they overlap', () => {
    expectAccepted(old, wrote('n', 5, 6), saw('n', 7, 8));
    expectRejected(old, wrote('n', 5, 6), saw('o', 7, 8));
    expectAccepted(old, wrote('n', 5, 7), saw('o', 6, 8));
  });

  test('is rejected once another read has seen a write that is still under way', () => {
    expectAccepted(old, wrote('n', 5, 10), saw('o', 6, 7), saw('n', 8, 9));
    expectRejected(old, wrote('n', 5, 10), saw('n', 6, 7), saw('o', 8, 9));
    expectAccepted(old, wrote('n', 5, 10), saw('n', 6, 8), saw('o', 7, 9));
  });

  test('is rejected once a read has seen a write whose outcome is unknown', () => {
    const unknown = timedOut(write('/a', 0, 'n'), 5);
    expectAccepted(old, unknown, saw('o', 6, 7), saw('n', 8, 9));
    expectRejected(old, unknown, saw('n', 6, 7), saw('o', 8, 9));
  });

  test('of a name that has been removed is rejected', () => {
    expectAccepted(old, call(remove('unlink', '/a'), 5, 7, OK), saw('o', 6, 8));
    expectRejected(old, call(remove('unlink', '/a'), 5, 6, OK), saw('o', 7, 8));
  });
});

describe('a lost write', () => {
  test('is rejected if it was acknowledged, and accepted if its outcome is unknown', () => {
    expectAccepted(wrote('x', 3, 4), saw('x', 5, 6));
    expectRejected(wrote('x', 3, 4), saw('', 5, 6));
    expectAccepted(timedOut(write('/a', 0, 'x'), 3), saw('', 5, 6));
  });

  test('is rejected when two appends overlap, whose order is free', () => {
    const both = [appended('x', 3, 5), appended('y', 4, 6)];
    expectAccepted(...both, saw('xy', 7, 8));
    expectAccepted(...both, saw('yx', 7, 8));
    expectRejected(...both, saw('x', 7, 8));
    expectRejected(...both, saw('y', 7, 8));
  });

  test('is rejected when a later append survives it', () => {
    expectAccepted(timedOut(append('/a', 'x'), 3), appended('y', 5, 6), saw('y', 7, 8));
    expectRejected(appended('x', 3, 4), appended('y', 5, 6), saw('y', 7, 8));
  });

  test('of a whole file is rejected, unless an unanswered unlink explains it', () => {
    const missed = call(read('/a'), 5, 6, 'ENOENT');
    expectAccepted(timedOut(remove('unlink', '/a'), 3), missed);
    expectRejected(timedOut(remove('unlink', '/b'), 3), missed);
  });
});

describe('a doubled append', () => {
  test('is rejected if it was called once, and accepted if it was called twice', () => {
    expectAccepted(appended('x', 3, 4), saw('x', 7, 8));
    expectRejected(appended('x', 3, 4), saw('xx', 7, 8));
    expectAccepted(appended('x', 3, 4), appended('x', 5, 6), saw('xx', 7, 8));
  });

  test('is rejected if its outcome is unknown, which allows once or never', () => {
    const unknown = timedOut(append('/a', 'x'), 3);
    expectAccepted(unknown, saw('', 7, 8));
    expectAccepted(unknown, saw('x', 7, 8));
    expectRejected(unknown, saw('xx', 7, 8));
  });

  test('is rejected when its copies lie around an append that overlaps it', () => {
    const both = [appended('x', 3, 6), appended('y', 4, 5)];
    expectAccepted(...both, saw('xy', 7, 8));
    expectRejected(...both, saw('xyx', 7, 8));
  });

  test('is rejected when an unanswered one takes effect again after it was seen', () => {
    const unknown = timedOut(append('/a', 'x'), 3);
    expectAccepted(unknown, saw('', 4, 5), appended('y', 6, 7), saw('yx', 8, 9));
    expectAccepted(unknown, saw('x', 4, 5), appended('y', 6, 7), saw('xy', 8, 9));
    expectRejected(unknown, saw('x', 4, 5), appended('y', 6, 7), saw('xyx', 8, 9));
  });
});
