// A local change is one synchronous function. It throws one of these before it has changed
// anything.

/** It runs again once `arrived` resolves to true. With false it is left to the servers. */
export class Missing {
  readonly arrived: Promise<boolean>;

  constructor(arrived: Promise<boolean>) {
    this.arrived = arrived;
  }
}

/** Only the servers can make this change, or give its error. */
export const DECLINED = new Missing(Promise.resolve(false));

/** Lets changes that lack the same thing wait for one call. A call that fails brings nothing. */
export class SharedCalls {
  readonly #underWay = new Map<string, Promise<boolean>>();

  get(key: string): Promise<boolean> | undefined {
    return this.#underWay.get(key);
  }

  start(key: string, call: () => Promise<boolean>): Promise<boolean> {
    let underWay = this.#underWay.get(key);
    if (!underWay) {
      underWay = call()
        .catch(() => false)
        .finally(() => this.#underWay.delete(key));
      this.#underWay.set(key, underWay);
    }
    return underWay;
  }
}
