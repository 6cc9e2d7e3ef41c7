/**
 * Every interleaving of the protocol in switch/arbiter/doorbell.ts, for one sleeper and two wakers.
 * A store waits in its thread's buffer until some later moment or a fence, and buffered stores
 * reach memory in any order, as on ARM.
 */

import assert from "node:assert/strict";

const [AWAKE, UNTIL_NEWS, UNTIL_ANYTHING] = [0, 1, 2];
const WAKERS = ["first", "second"];
const REQUESTS_EACH = 2;

/** One thread's view of a state. Each step below touches shared memory once. */
function viewOf(state, name) {
  const self = state.threads[name];
  return {
    self,
    state,
    load: (word) => self.buffer[word] ?? state.memory[word],
    store: (word, value) => void (self.buffer[word] = value),
    fence() {
      Object.assign(state.memory, self.buffer);
      self.buffer = {};
    },
  };
}

/** Each step returns the name of the next. */
function sleeperSteps(flaw) {
  const look = (word, next) => ({ self, load }) => {
    const found = load(word) > self.seen[word];
    self.seen[word] = load(word);
    return found ? "scanFirst" : next;
  };
  return {
    scanFirst: look("first", "scanSecond"),
    scanSecond: look("second", "arm"),
    arm: ({ store }) => (store("flag", UNTIL_ANYTHING), "fence"),
    fence({ fence }) {
      if (flaw !== "the sleeper does not fence") fence();
      return flaw === "the sleeper does not look again" ? "read" : "againFirst";
    },
    againFirst: look("first", "againSecond"),
    againSecond: look("second", "ignoreRoutine"),
    ignoreRoutine({ state, fence, load }) {
      fence();
      const isBlind = flaw === "the flag is lowered without comparing";
      if (isBlind || load("flag") === UNTIL_ANYTHING) state.memory.flag = UNTIL_NEWS;
      return "read";
    },
    read: ({ self, load }) => (self.expected = load("flag")) === AWAKE ? "disarm" : "wait",
    wait: (
      { self, load, fence },
    ) => (fence(), load("flag") === self.expected ? "asleep" : "disarm"),
    disarm: ({ store }) => (store("flag", AWAKE), "scanFirst"),
  };
}

function wakerSteps(name, flaw) {
  const next = ({ self }) => self.made < REQUESTS_EACH ? "submit" : "done";
  return {
    submit: ({ self, store }) => (store(name, ++self.made), "fence"),
    fence: ({ fence }) => (flaw === "the waker does not fence" || fence(), "read"),
    read: (view) => view.load("flag") === AWAKE ? next(view) : "lower",
    lower({ store }) {
      if (flaw !== "the waker leaves the flag up") store("flag", AWAKE);
      return "notify";
    },
    notify(view) {
      view.fence();
      const { sleeper } = view.state.threads;
      if (sleeper.at === "asleep") sleeper.at = "disarm";
      return next(view);
    },
  };
}

function* successors(state, steps) {
  for (const [name, { at, buffer }] of Object.entries(state.threads)) {
    if (at in steps[name]) {
      const view = viewOf(structuredClone(state), name);
      view.self.at = steps[name][at](view);
      yield view.state;
    }
    for (const word of Object.keys(buffer)) {
      const later = structuredClone(state);
      later.memory[word] = buffer[word];
      delete later.threads[name].buffer[word];
      yield later;
    }
  }
}

/** How many final states there are, and in how many the sleeper has missed a request. */
function explore(flaw?) {
  const steps = { sleeper: sleeperSteps(flaw) };
  const threads = { sleeper: { at: "scanFirst", buffer: {}, seen: { first: 0, second: 0 } } };
  for (const name of WAKERS) {
    steps[name] = wakerSteps(name, flaw);
    threads[name] = { at: "submit", buffer: {}, made: 0 };
  }
  const pending = [{ memory: { flag: AWAKE, first: 0, second: 0 }, threads }];
  const visited = new Set();
  const ends = { all: 0, lost: 0 };
  for (let state; (state = pending.pop()) && ends.lost === 0;) {
    const later = [...successors(state, steps)];
    if (later.length === 0) {
      ends.all++;
      if (WAKERS.some((name) => state.threads.sleeper.seen[name] < REQUESTS_EACH)) ends.lost++;
    }
    for (const next of later) {
      const key = JSON.stringify(next);
      if (!visited.has(key)) visited.add(key), pending.push(next);
    }
  }
  return ends;
}

Deno.test("no interleaving of the sleep protocol loses a wake-up", () => {
  const { all, lost } = explore();
  assert.ok(all > 0);
  assert.equal(lost, 0);
});

for (
  const flaw of [
    "the sleeper does not fence",
    "the sleeper does not look again",
    "the flag is lowered without comparing",
    "the waker does not fence",
    "the waker leaves the flag up",
  ]
) {
  Deno.test(`the model finds a lost wake-up if ${flaw}`, () => assert.ok(explore(flaw).lost > 0));
}
