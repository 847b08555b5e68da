import type { KubernetesObject, V1OwnerReference } from '@kubernetes/client-node';
import { DirPathError } from '../../../../core/errors.ts';
import { CLUSTER_LABEL } from '../../../api/names.ts';
import { API_VERSION } from '../../../api/resources.ts';
import type { ObjectSpec } from './api.ts';

/**
 * One DirPathCluster, as the objects made for it know it. A cluster applied again under its old
 * name is another.
 */
export class Owner {
  readonly namespace: string;
  readonly name: string;
  readonly uid: string;

  constructor(namespace: string, name: string, uid: string) {
    this.namespace = namespace;
    this.name = name;
    this.uid = uid;
  }

  get reference(): V1OwnerReference {
    return {
      apiVersion: API_VERSION,
      kind: 'DirPathCluster',
      name: this.name,
      uid: this.uid,
      controller: true,
    };
  }

  get labels(): Record<string, string> {
    return { 'app.kubernetes.io/name': 'dirpath', [CLUSTER_LABEL]: this.name };
  }

  /**
   * For an object that is deleted with the cluster. There are no finalizers, so no order of
   * deletion can hang.
   */
  metadata(name: string, labels: Record<string, string> = {}): ObjectSpec['metadata'] {
    return {
      name,
      namespace: this.namespace,
      labels: { ...this.labels, ...labels },
      ownerReferences: [this.reference],
    };
  }

  isLabelOn({ metadata }: KubernetesObject): boolean {
    return metadata?.labels?.[CLUSTER_LABEL] === this.name;
  }

  /** Throws unless the object is ours to use. */
  check(kind: string, object: KubernetesObject): void {
    const { name, ownerReferences } = object.metadata ?? {};
    if (!this.isLabelOn(object)) {
      const label = `${CLUSTER_LABEL}=${this.name}`;
      throw new DirPathError(
        'EEXIST',
        `${kind} ${name} exists without the label ${label}; use another name, or delete it`,
      );
    }
    if (ownerReferences?.some(({ kind, uid }) => kind === 'DirPathCluster' && uid !== this.uid)) {
      throw new DirPathError(
        'EAGAIN',
        `waiting for ${kind} ${name} to be deleted with the earlier cluster of this name`,
      );
    }
  }
}
