/** The control thread's handle on a worker. */

import type { Doorbell } from "../arbiter/doorbell.ts";
import { Failure } from "../errors.ts";
import { HALT, type Methods, type Reply } from "./protocol.ts";

export interface Listener<Notice> {
  onNotice(notice: Notice): void;
  /** A plugin let an error escape from a timer or a promise. */
  onStrayError(message: string): void;
  /** The thread has failed; so has every call to it, now and later. */
  onDeath(failure: Failure): void;
}

export class Thread<Api extends Methods<Api>, Notice> {
  readonly #worker: Worker;
  readonly #posted = new Int32Array(new SharedArrayBuffer(4));
  readonly #calls = new Map<number, PromiseWithResolvers<unknown>>();
  #end?: Failure;

  constructor(
    readonly name: string,
    module: string,
    setup: unknown,
    readonly bell: Doorbell,
    readonly listener: Listener<Notice>,
  ) {
    this.#worker = new Worker(module, { type: "module", name });
    this.#worker.onmessage = ({ data }) => this.#receive(data);
    this.#worker.onerror = (event) => {
      event.preventDefault();
      this.#die(event.message);
    };
    this.#worker.postMessage({ setup, posted: this.#posted });
  }

  /** Calls reach the worker in the order in which they are made. */
  call<Name extends keyof Api & string>(
    method: Name,
    ...args: Parameters<Api[Name]>
  ): Promise<Awaited<ReturnType<Api[Name]>>> {
    return this.#post(method, args) as Promise<Awaited<ReturnType<Api[Name]>>>;
  }

  #post(method: string, args: unknown[]): Promise<unknown> {
    if (this.#end) return Promise.reject(this.#end);
    const call = Promise.withResolvers<unknown>();
    const id = this.#posted[0];
    this.#calls.set(id, call);
    this.#worker.postMessage({ id, method, args });
    // Only now, or the worker would stand still while the message is being packed.
    Atomics.add(this.#posted, 0, 1);
    this.bell.ring(true);
    return call.promise;
  }

  /** Resolves when the worker touches no shared memory any more. */
  async stop(): Promise<void> {
    await this.#post(HALT, []).catch(() => {});
    this.#end ??= new Failure(`The ${this.name} has been stopped`);
    this.#worker.terminate();
    for (const call of this.#calls.values()) call.reject(this.#end);
    this.#calls.clear();
  }

  #receive(reply: Reply<Notice>): void {
    if ("notice" in reply) return this.listener.onNotice(reply.notice);
    if ("stray" in reply) return this.listener.onStrayError(reply.stray);
    if ("death" in reply) return this.#die(reply.death);
    const call = this.#calls.get(reply.id);
    this.#calls.delete(reply.id);
    if (reply.refusal === undefined) call?.resolve(reply.result);
    else call?.reject(new Failure(reply.refusal));
  }

  #die(cause: string): void {
    if (this.#end) return;
    this.#end = new Failure(`Cannot go on as the ${this.name} has died: ${cause}`);
    for (const call of this.#calls.values()) call.reject(this.#end);
    this.#calls.clear();
    this.listener.onDeath(this.#end);
  }
}
