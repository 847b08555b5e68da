/** `d`, `f` or `w` for a whiteout, then a number that the creating operation chose. */
export type Node = string;

export const ROOT: Node = 'd';
export const isDirectory = (node: Node | undefined): boolean => node?.[0] === 'd';
export const isWhiteout = (node: Node): boolean => node[0] === 'w';

interface Name {
  directory: Node;
  name: string;
}

/** The state that the cluster should be in. A change gives a new one, so a search can go back. */
export class FileSystem {
  /** `directory/name` → node, and node → content, one character per cell. */
  readonly #rows: ReadonlyMap<string, string>;
  readonly #nameless: Node[];
  #key: string | undefined;

  constructor(rows: ReadonlyMap<string, string> = new Map([[ROOT, '']]), nameless: Node[] = []) {
    this.#rows = rows;
    this.#nameless = nameless;
  }

  /** Equal for equal states. */
  get key(): string {
    this.#key ??= [...this.#rows]
      .map(([name, value]) => `${name}=${value}`)
      .sort()
      .join(' ');
    return this.#key;
  }

  /**
   * Undefined for a directory that was removed. A file's outlasts its names, for whoever has it
   * open.
   */
  content(node: Node): string | undefined {
    return this.#rows.get(node);
  }

  child(directory: Node, name: string): Node | undefined {
    return this.#rows.get(`${directory}/${name}`);
  }

  /** The directory of each name that the node has. */
  parents(node: Node): Node[] {
    return [...this.#rows].flatMap(([key, value]) =>
      value === node && key.includes('/') ? key.split('/', 1) : [],
    );
  }

  isNamed(node: Node): boolean {
    return this.parents(node).length > 0;
  }

  isEmpty(directory: Node): boolean {
    return ![...this.#rows.keys()].some((key) => key.startsWith(`${directory}/`));
  }

  isWithin(directory: Node, ancestor: Node): boolean {
    return (
      directory === ancestor ||
      this.parents(directory).some((parent) => this.isWithin(parent, ancestor))
    );
  }

  hasCellElsewhere(places: Map<string, number>): boolean {
    return [...this.#rows].some(
      ([key, content]) =>
        !key.includes('/') && content.split('').some((cell, at) => (places.get(cell) ?? at) !== at),
    );
  }

  withContent(node: Node, content: string): FileSystem {
    return new FileSystem(new Map(this.#rows).set(node, content), this.#nameless);
  }

  /** A directory that the name stood for until now is removed, unless it has moved. */
  withName(directory: Node, name: string, node: Node | undefined): FileSystem {
    const rows = new Map(this.#rows);
    const before = this.child(directory, name);
    if (node) rows.set(`${directory}/${name}`, node);
    else rows.delete(`${directory}/${name}`);
    const next = new FileSystem(rows, this.#nameless);
    if (!before || next.isNamed(before)) return next;
    if (!isDirectory(before)) return new FileSystem(rows, [...this.#nameless, before]);
    rows.delete(before);
    return next;
  }

  /** Both names must exist. */
  withSwapped(...places: [Name, Name]): FileSystem {
    const [a, b] = places.map(({ directory, name }) => `${directory}/${name}`);
    const rows = new Map(this.#rows).set(a, this.#rows.get(b)).set(b, this.#rows.get(a));
    return new FileSystem(rows, this.#nameless);
  }

  /**
   * Forgets the files that nobody can reach any more, so that they do not keep equal states apart.
   */
  withoutNameless(isOpen: (file: Node) => boolean): FileSystem {
    if (this.#nameless.every(isOpen)) return this;
    const rows = new Map(this.#rows);
    for (const file of this.#nameless) if (!isOpen(file)) rows.delete(file);
    return new FileSystem(rows, this.#nameless.filter(isOpen));
  }
}
