const MAX_EDGES = 8;
/** At this weight a node's edges are halved, so that an old habit can give way to a new one. */
const MAX_WEIGHT = 200;

interface Node {
  key: string;
  /** The heaviest first, and among equals the most recently reinforced. */
  edges: { to: Node; weight: number }[];
}

function reinforce({ edges }: Node, to: Node, added: number): void {
  let at = edges.findIndex((edge) => edge.to === to);
  if (at === -1) {
    at = Math.min(edges.length, MAX_EDGES - 1);
    edges[at] = { to, weight: 0 };
  }
  const edge = edges[at] as Node['edges'][number];
  edge.weight += added;
  while (at > 0) {
    const before = edges[at - 1] as typeof edge;
    if (before.weight > edge.weight) break;
    edges[at] = before;
    at--;
  }
  edges[at] = edge;
  if (edge.weight >= MAX_WEIGHT) for (const each of edges) each.weight /= 2;
}

/**
 * Learns what tends to be used soon after what (Nexus, Gu et al.). The node that was made first is
 * dropped first.
 */
export class SuccessorGraph {
  readonly #nodes = new Map<string, Node>();
  /** The latest first. */
  readonly #history: Node[] = [];
  readonly #historyLength: number;
  readonly #maxNodes: number;

  constructor(historyLength = 5, maxNodes = 32_768) {
    this.#historyLength = historyLength;
    this.#maxNodes = maxNodes;
  }

  get size(): number {
    return this.#nodes.size;
  }

  visit(key: string): void {
    const node = this.#nodes.get(key) ?? this.#add(key);
    if (node === this.#history[0]) return;
    for (const [before, earlier] of this.#history.entries())
      if (earlier !== node) reinforce(earlier, node, 10 - before);
    this.#history.unshift(node);
    if (this.#history.length > this.#historyLength) this.#history.pop();
  }

  successors(key: string): [key: string, weight: number][] {
    return this.#nodes.get(key)?.edges.map(({ to, weight }) => [to.key, weight]) ?? [];
  }

  /** The two heaviest successors, and then what is likeliest to follow those. */
  *ahead(key: string, steps: number): Generator<string> {
    const [first, second] = this.#nodes.get(key)?.edges ?? [];
    if (first) yield first.to.key;
    let node = second?.to;
    for (let step = 1; node && step < steps; step++) {
      yield node.key;
      node = node.edges[0]?.to;
    }
  }

  #add(key: string): Node {
    if (this.#nodes.size === this.#maxNodes) {
      // Half at once: taking a Map's first key again and again walks over all those deleted before.
      for (const old of this.#nodes.values()) {
        if (this.#nodes.size <= this.#maxNodes / 2) break;
        old.edges = [];
        this.#nodes.delete(old.key);
      }
    }
    const node = { key, edges: [] };
    this.#nodes.set(key, node);
    return node;
  }
}
