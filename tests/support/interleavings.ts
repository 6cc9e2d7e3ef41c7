/**
 * Explores every interleaving of threads that share a few words. A store waits in its thread's
 * buffer until some later moment or a fence, and buffered stores reach memory in any order, as on
 * ARM. An atomic store followed by an atomic load is a fence.
 *
 * A thread is real code: a function that does one round of its loop, and takes and returns plain
 * data. To pause it, the round is run again from its start with the results that it has had so far.
 */

const PAUSE = Symbol();

/** The shared memory as one thread sees it, for one step. Each method is one access. */
class Machine {
  #at = 0;
  hasStepped = false;

  constructor(readonly state, readonly self) {}

  #access(action) {
    const { results } = this.self;
    if (this.#at === results.length) {
      if (this.hasStepped) throw PAUSE;
      results.push(action(this.state.memory, this.self) ?? null);
      this.hasStepped = true;
    }
    return results[this.#at++];
  }

  #flush() {
    Object.assign(this.state.memory, this.self.buffer);
    Object.assign(this.self, { buffer: {}, hasReleased: false });
  }

  load(word) {
    return this.#access((memory, { buffer }) => buffer[word] ?? memory[word] ?? 0);
  }

  store(word, value) {
    this.#access((_, { buffer }) => void (buffer[word] = value));
  }

  /** A system call, or a locked instruction: `action` gets the memory with nothing in between. */
  atomically(action) {
    return this.#access((memory) => (this.#flush(), action(memory)));
  }

  /** Sleeps until `isOver` holds for the memory. */
  block(isOver) {
    this.#access((memory) => {
      if (!isOver(memory)) throw PAUSE;
    });
  }

  /** A stand-in for `Atomics`, in which `shared` is the word "flag" and all others are private. */
  atomicsOn(shared) {
    return {
      store: (array, _, value) =>
        this.#access((_, self) => {
          if (array === shared) self.buffer.flag = value;
          self.hasReleased = true;
        }),
      load: () =>
        this.#access((memory, self) => {
          if (self.hasReleased) this.#flush();
          return self.buffer.flag ?? memory.flag ?? 0;
        }),
      compareExchange: (_array, _index, expected, value) =>
        this.atomically((memory) => void (memory.flag === expected && (memory.flag = value))),
      notify: () => this.atomically((memory) => void (memory.waiting = false)),
      wait: (_array, _index, expected) => {
        if (!this.atomically((memory) => memory.waiting = memory.flag === expected)) {
          return "not-equal";
        }
        this.block((memory) => !memory.waiting);
        return "ok";
      },
    };
  }
}

/** The state after the thread's next access; none if it has ended or sleeps. */
function step(before, name, round) {
  if (before.threads[name].data === undefined) return undefined;
  const state = structuredClone(before);
  const self = state.threads[name];
  const machine = new Machine(state, self);
  try {
    self.data = round(machine, structuredClone(self.data));
    self.results = [];
  } catch (thrown) {
    if (thrown !== PAUSE) throw thrown;
  }
  return machine.hasStepped ? state : undefined;
}

function* successors(state, rounds) {
  for (const [name, { buffer }] of Object.entries(state.threads)) {
    const next = step(state, name, rounds[name]);
    if (next) yield next;
    for (const word of Object.keys(buffer)) {
      const later = structuredClone(state);
      later.memory[word] = buffer[word];
      delete later.threads[name].buffer[word];
      yield later;
    }
  }
}

/** Every state in which no thread can go on. A round that returns nothing ends its thread. */
export function* finalStates(rounds, memory, firstData) {
  const threads = Object.fromEntries(
    Object.keys(rounds).map((name) => {
      return [name, { data: firstData, results: [], buffer: {}, hasReleased: false }];
    }),
  );
  const pending = [{ memory, threads }];
  const visited = new Set();
  for (let state; (state = pending.pop());) {
    const later = [...successors(state, rounds)];
    if (later.length === 0) yield state;
    for (const next of later) {
      const key = JSON.stringify(next);
      if (!visited.has(key)) visited.add(key), pending.push(next);
    }
  }
}
