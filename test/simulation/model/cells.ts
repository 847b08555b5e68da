// Files are written in cells of 4 KiB, so four of them fit inline and the rest need chunks. The
// model keeps one character per cell.

export const CELL_BYTES = 4096;
export const HOLE = '\0';
const TORN = '\uffff';

export function bytesOf(cells: string): Buffer {
  const bytes = Buffer.allocUnsafe(cells.length * CELL_BYTES);
  for (const [index, cell] of cells.split('').entries())
    bytes.fill(cell, index * CELL_BYTES, (index + 1) * CELL_BYTES, 'utf16le');
  return bytes;
}

export function cellsOf(bytes: Buffer): string {
  let cells = '';
  for (let at = 0; at < bytes.length; at += CELL_BYTES) {
    const cell = bytes.subarray(at, at + CELL_BYTES);
    const whole = cell.length === CELL_BYTES && cell.subarray(2).equals(cell.subarray(0, -2));
    cells += whole ? cell.toString('utf16le', 0, 2) : TORN;
  }
  return cells;
}

export const showCells = (cells: string): string =>
  `[${cells.split('').map((cell) => cell.charCodeAt(0))}]`;

export const overwritten = (content: string, at: number, cells: string): string =>
  content.slice(0, at).padEnd(at, HOLE) + cells + content.slice(at + cells.length);
