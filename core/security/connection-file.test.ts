import { expect, test } from 'vitest';
import { decodeText } from '../text.ts';
import { parseConnectionFile } from './connection-file.ts';

const CONNECTION = {
  format: 1,
  servers: ['127.0.0.1:7400', '[::1]:7400'],
  key: 'dirpath1.e30.c2VjcmV0',
};
const TEXT = JSON.stringify(CONNECTION, null, 2);
const read = (bytes: Buffer) => parseConnectionFile(decodeText(bytes, 'c.json'), 'c.json');
const changed = (fields: object) => JSON.stringify({ ...CONNECTION, ...fields });

test.each([
  ['with a byte-order mark and CRLF', Buffer.from(`\ufeff${TEXT.replaceAll('\n', '\r\n')}`)],
  ['as UTF-16', Buffer.from(`\ufeff${TEXT}`, 'utf16le')],
  ['as big-endian UTF-16 without a mark', Buffer.from(TEXT, 'utf16le').swap16()],
  [
    'with spaces around its values',
    Buffer.from(changed({ servers: [' 127.0.0.1:7400', '[::1]:7400 '] })),
  ],
  ['with a field of a later release', Buffer.from(changed({ later: true }))],
])('a connection file is read %s', (_, bytes) => {
  expect(read(bytes)).toEqual(CONNECTION);
});

test.each([
  [changed({ format: 2 }), 'format: must be the number 1'],
  [changed({ servers: ['host'] }), 'servers.0: "host" is not HOST:PORT'],
  [changed({ servers: [] }), 'servers: Too small'],
  [changed({ key: 'c2VjcmV0' }), 'key: a client key has the form'],
  [TEXT.replace('"dirpath1', 'dirpath1'), 'bad JSON'],
  ['[]', 'Invalid input: expected object'],
])('a bad one is refused by field, without showing the key (%#)', (text, cause) => {
  expect(() => read(Buffer.from(text))).toThrow(`c.json is not a connection file: ${cause}`);
  expect(() => read(Buffer.from(text))).not.toThrow(/c2VjcmV0/);
});
