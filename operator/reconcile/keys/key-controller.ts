import type { Environment } from '../../../core/environment.ts';
import { hasCode, messageOf } from '../../../core/errors.ts';
import {
  type Certificates,
  clusterKeyOf,
  fingerprintOf,
  type Generation,
  generationsOf,
  type Keyring,
  keyringOf,
  peerKeyOf,
} from '../../../core/security/keyring.ts';
import { generateClusterKey, type Key, type KeySource } from '../../../core/security/keys.ts';
import type { SecuritySpec } from '../../api/security.ts';
import { type Finding, listOf } from '../../plan/findings.ts';
import type { PlanEvent, Server, Sighting } from '../../plan/observation.ts';
import { type KeyWish, type Order, planRotation } from '../../plan/servers/rotation.ts';
import type { KeyStore } from '../../runtime.ts';
import { NamedCertificates } from './named-certificates.ts';

type Recorder = (event: PlanEvent) => void;

/**
 * Brings a cluster's keyring to what its spec asks for, one step a pass. All progress is in the
 * stored keyring.
 */
export class KeyController implements KeySource {
  /** As stored. These two are set by `open`. */
  keyring!: Keyring;
  current!: Key;
  findings: Finding[] = [];
  readonly #environment: Environment;
  readonly #store: KeyStore;
  readonly #record: Recorder;
  readonly #named: NamedCertificates;

  private constructor(environment: Environment, store: KeyStore, record: Recorder) {
    this.#environment = environment;
    this.#store = store;
    this.#record = record;
    this.#named = new NamedCertificates(store);
  }

  /**
   * Makes a keyring if there is none. That one follows the spec from the start, so it never admits
   * a plain connection.
   */
  static async open(
    environment: Environment,
    store: KeyStore,
    spec: SecuritySpec,
    record: Recorder,
  ) {
    const controller = new KeyController(environment, store, record);
    let keyring = await store.read();
    if (!keyring) {
      const certificates = await controller.#wished(spec);
      const current = await controller.#make({
        clusterKey: undefined,
        certificates,
        rotatedAt: spec.rotatedAt,
      });
      keyring = { ...keyringOf(clusterKeyOf(current)), current };
      await store.write(keyring);
    }
    controller.#adopt(keyring);
    return controller;
  }

  async tend(
    spec: SecuritySpec,
    servers: Server[],
    sightings: ReadonlyMap<string, Sighting>,
  ): Promise<void> {
    const stored = await this.#store.read();
    // One that was deleted is made again with what the servers run with.
    if (!stored) return this.#store.write(this.keyring);
    this.#adopt(stored);

    const findings: Finding[] = [];
    // A bad Secret must not hold up the replacement of a key.
    const certificates = await this.#wished(spec).catch((error): KeyWish['certificates'] => {
      if (!hasCode(error, 'EINVAL')) throw error;
      findings.push({ reason: 'BadCertificates', message: messageOf(error) });
      return stored.current.certificates?.issued ? 'issued' : stored.current.certificates;
    });
    const fingerprint = fingerprintOf(generationsOf(stored));
    const lagging = servers
      .map(({ name }) => name)
      .filter((name) => sightings.get(name)?.report.keyring !== fingerprint);
    const wish = { certificates, rotatedAt: spec.rotatedAt, overlapMs: spec.overlapSeconds * 1000 };
    const behind = lagging.filter((name) => sightings.get(name)?.answering);
    const plan = planRotation(stored, wish, { lagging, behind }, this.#environment.clock.wallMs());
    if (plan.step === 'wait') {
      const message = `waiting for ${listOf(behind)} to read the new key file`;
      if (behind.length > 0 && !plan.findings.some(({ reason }) => reason === 'Rotating'))
        findings.push({ reason: 'Rotating', message });
      this.findings = [...findings, ...plan.findings];
      return;
    }
    this.findings = [...findings, { reason: 'Rotating', message: 'the key file is changing' }];
    const keyring =
      plan.step === 'stage' ? { ...stored, next: await this.#make(plan.order) } : plan.keyring;
    await this.#store.write(keyring);
    this.#adopt(keyring);
    if (plan.step === 'store')
      this.#record({ type: 'Normal', reason: plan.reason, message: plan.message });
  }

  #adopt(keyring: Keyring): void {
    const isSame =
      this.keyring && fingerprintOf([keyring.current]) === fingerprintOf([this.keyring.current]);
    if (!isSame) this.current = peerKeyOf(keyring);
    this.keyring = keyring;
  }

  async #wished({ tls }: SecuritySpec): Promise<KeyWish['certificates']> {
    const {
      secretName,
      clientSecretName = secretName,
      enabled = this.#store.tlsByDefault || secretName !== undefined,
    } = tls;
    if (!enabled) return undefined;
    if (!secretName || !clientSecretName) return 'issued';
    return this.#named.load(secretName, clientSecretName, this.#environment.clock.wallMs());
  }

  async #make({ clusterKey, certificates, rotatedAt }: Order): Promise<Generation> {
    const { clock, randomBytes } = this.#environment;
    const issue = async (): Promise<Certificates> =>
      (await import('./issuer.ts')).issueCertificates(clock.wallMs());
    return {
      clusterKey: clusterKey ?? generateClusterKey(randomBytes),
      certificates: certificates === 'issued' ? await issue() : certificates,
      rotatedAt,
    };
  }
}
