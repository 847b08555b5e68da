import { type Acls, aclOf } from '../../../core/filesystem/permissions.ts';

export type Rights = Acls & { mode: number };

const textOf = (node: Rights): string =>
  node.acl || node.defaultAcl
    ? `${aclOf(node, 'access')?.toString('hex')} ${node.defaultAcl?.toString('hex')}`
    : '';

/**
 * The ACLs that the kernel may have cached for one inode.
 *
 * They have no timeout of their own. The kernel forgets them when the attributes are recalled, and
 * before it asks for those again. But the lookup of a name that is new to it renews the attributes
 * and keeps the ACLs, which may have changed while no lease covered them. So once they are known to
 * have changed, attributes get no timeout until the kernel has asked for them.
 */
export class KernelAcls {
  /** Undefined if it has none. */
  #given: string | undefined;
  #areStale = false;

  /** Call it with each answer to a request for an ACL. */
  give(node: Rights): void {
    if (this.areCurrent(node)) this.#given = textOf(node);
  }

  areCurrent(node: Rights): boolean {
    this.#areStale ||= this.#given !== undefined && this.#given !== textOf(node);
    return !this.#areStale;
  }

  /** Call it when a `getattr` arrives. */
  refreshing(): void {
    if (!this.#areStale) return;
    this.#given = undefined;
    this.#areStale = false;
  }
}
