import { createHash } from 'node:crypto';
import type { DirPathClient } from '../../client/index.ts';
import { hasCode } from '../../core/errors.ts';

/** Depends on its seed alone. */
export function contentOf(seed: string, length: number): Buffer {
  return createHash('shake256', { outputLength: length }).update(seed).digest();
}

const orMissing = (error: unknown): null => {
  if (hasCode(error, 'ENOENT')) return null;
  throw error;
};

interface Written {
  content: Buffer;
  /**
   * It must be at exactly one of these; null stands for deleted. There are two while a call is
   * unanswered.
   */
  places: (string | null)[];
  /** It must be at none of these. */
  left: string[];
}

/** Clients that keep every tier busy, and remember what was acknowledged. */
export class Load {
  readonly errors: string[] = [];
  calls = 0;
  /** The longest that one call has taken. */
  longestMs = 0;
  readonly #client: DirPathClient;
  readonly #root: string;
  readonly #written: Written[] = [];
  /** Per worker, how many lines of its journal were acknowledged. Each is one cycle of calls. */
  readonly #lines: number[];
  readonly #workers: Promise<void>[];
  #stopping = false;

  constructor(client: DirPathClient, root: string, workers = 4) {
    this.#client = client;
    this.#root = root;
    this.#lines = Array.from({ length: workers }, () => 0);
    this.#workers = this.#lines.map((_, worker) =>
      this.#work(worker).catch((error) => void this.errors.push(`${error.code}: ${error.message}`)),
    );
  }

  /** Resolves once every worker has done this many more cycles, and rejects if one has failed. */
  async advance(cycles = 3): Promise<void> {
    const wanted = this.#lines.map((lines) => lines + cycles);
    while (this.#lines.some((lines, worker) => lines < (wanted[worker] as number))) {
      if (this.errors.length > 0) throw new Error(this.errors.join('\n'));
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
  }

  async stop(): Promise<void> {
    this.#stopping = true;
    await Promise.all(this.#workers);
  }

  /** What is not as it was acknowledged. Call it after `stop`. */
  async losses(client = this.#client): Promise<string[]> {
    const losses: string[] = [];
    for (const { content, places, left } of this.#written) {
      const paths = [...places.filter((path) => path !== null), ...left];
      const read = await Promise.all(paths.map((path) => client.readFile(path).catch(orMissing)));
      const found = paths.filter((_, index) => read[index]);
      if (found.length > 1 || !places.includes(found[0] ?? null))
        losses.push(`${places} is at [${found}]`);
      if (read.some((bytes) => bytes && !bytes.equals(content)))
        losses.push(`${found} has other bytes`);
    }
    for (const [worker, lines] of this.#lines.entries()) {
      const text = String(
        (await client.readFile(`${this.#root}/${worker}/journal`).catch(orMissing)) ?? '',
      );
      const upTo = (count: number): string =>
        Array.from({ length: count }, (_, line) => `${line}\n`).join('');
      if (text !== upTo(lines) && text !== upTo(lines + 1))
        losses.push(`journal ${worker} is not ${lines} lines`);
    }
    return losses;
  }

  async #timed<T>(call: Promise<T>): Promise<T> {
    const startedAt = performance.now();
    const result = await call;
    this.longestMs = Math.max(this.longestMs, performance.now() - startedAt);
    this.calls++;
    return result;
  }

  async #work(worker: number): Promise<void> {
    const client = this.#client;
    const home = `${this.#root}/${worker}`;
    await this.#timed(client.mkdir(home, { recursive: true }));
    const journal = await this.#timed(
      client.open(`${home}/journal`, { write: true, create: true }),
    );
    for (let cycle = 0; !this.#stopping; cycle++) {
      const directory = `${home}/d${cycle}`;
      const content = contentOf(directory, cycle % 2 ? 300 : 40_000);
      const file: Written = { content, places: [`${directory}/f`], left: [] };
      const move = async (to: string | null, call: Promise<void>): Promise<void> => {
        file.places.push(to);
        await this.#timed(call);
        file.left.push(file.places.shift() as string);
      };
      await this.#timed(client.mkdir(directory));
      await this.#timed(client.writeFile(`${directory}/f`, content));
      this.#written.push(file);
      await move(`${directory}-moved/f`, client.rename(directory, `${directory}-moved`));
      const kept = `${home}/f${cycle}`;
      await move(kept, client.rename(`${directory}-moved/f`, kept));
      await this.#timed(client.link(kept, `${directory}-moved/link`));
      if (!content.equals(await this.#timed(client.readFile(`${directory}-moved/link`))))
        throw new Error(`${kept} has other bytes`);
      if (cycle % 3 === 0) {
        await this.#timed(client.unlink(`${directory}-moved/link`));
        await this.#timed(client.rmdir(`${directory}-moved`));
        await move(null, client.unlink(kept));
      }
      await this.#timed(journal.append(Buffer.from(`${cycle}\n`)));
      this.#lines[worker] = cycle + 1;
    }
  }
}
