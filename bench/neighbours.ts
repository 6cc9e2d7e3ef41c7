/** Ports whose guests are attached, and neither send nor read. */

import { FrontEnd } from "../tests/support/front_end.ts";
import { type SwitchProcess, temporaryFolder } from "../tests/support/process.ts";
import { StreamPeer } from "../tests/support/stream_peer.ts";
import { until } from "../tests/support/wait.ts";

const KINDS = ["vhost-user", "stream", "memory"];

export class Neighbours {
  readonly specs: string[];
  readonly #stack = new DisposableStack();
  readonly #ports: { kind: string; address: string }[];

  /** `keys` are more of each port's, each after a comma. */
  constructor(count: number, keys = "") {
    const folder = this.#stack.use(temporaryFolder());
    this.#ports = Array.from({ length: count }, (_, index) => {
      const [kind, name] = [KINDS[index % KINDS.length], `vm${index}`];
      return { kind, address: kind === "memory" ? name : folder.file(name) };
    });
    this.specs = this.#ports.map(({ kind, address }) => `${kind}:${address}${keys}`);
  }

  async attach(running: SwitchProcess): Promise<void> {
    for (const { kind, address } of this.#ports) {
      if (kind === "stream") this.#stack.use(await StreamPeer.connect(address));
      if (kind !== "vhost-user") continue;
      const guest = this.#stack.use(new FrontEnd());
      await guest.attach(address);
      guest.offerBuffers();
    }
    await until(async () => (await running.status()).ports.every(({ state }) => state !== "down"));
  }

  [Symbol.dispose](): void {
    this.#stack.dispose();
  }
}
