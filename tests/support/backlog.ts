/** Numbered frames from ports a, b and c, kept standing in the queues of the slow port out. */

import assert from "node:assert/strict";
import { frame, numberOf, senderOf } from "./frames.ts";
import { addStations, receiveAll, sendAll } from "./switch.ts";
import { until } from "./wait.ts";

const STANDING = 200;

export class Backlog {
  readonly #sent = [0, 0, 0];
  readonly #received = [0, 0, 0];

  constructor(readonly running, readonly out, readonly senders) {}

  static async start(running) {
    const [out, ...senders] = await addStations(running, "out,slots=16", "a", "b", "c");
    const backlog = new Backlog(running, out, senders);
    await backlog.#topUp();
    await until(async () => (await running.status()).totals.queued === 3 * STANDING - 16);
    return backlog;
  }

  /** Reads so many frames, which must each be the next of their flow, and sends as many more. */
  async move(count) {
    await this.#read(count);
    await this.#topUp();
  }

  /** Reads all that is left. */
  async finish() {
    await this.#read(3 * STANDING);
    assert.deepEqual(this.#received, this.#sent);
    assert.equal((await this.running.status()).totals.queued, 0);
    assert.equal(this.out.tryReceive(), undefined);
  }

  async #read(count) {
    for (const bytes of await receiveAll(this.out, count)) {
      assert.equal(numberOf(bytes), this.#received[senderOf(bytes) - 2]++);
    }
  }

  async #topUp() {
    for (const [index, port] of this.senders.entries()) {
      const missing = STANDING - this.#sent[index] + this.#received[index];
      const next = () => {
        const number = this.#sent[index]++;
        return frame({ from: index + 2, to: 1, number, length: 60 + number * 97 % 1400 });
      };
      await sendAll(port, Array.from({ length: missing }, next));
    }
  }
}
