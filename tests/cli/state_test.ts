/** `run --state`, through restarts, kills, full disks and ports that cannot come back. */

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { ControlClient } from "../../switch/api/client.ts";
import { parseState } from "../../switch/config/state.ts";
import { namespacesAnd } from "../support/namespace.ts";
import {
  assertOneLine,
  mysched,
  portFlags,
  ROOT,
  run,
  spawnSwitch,
  temporaryFolder,
} from "../support/process.ts";
import { testNeeding } from "../support/requirements.ts";
import { sharesOf } from "../support/switch.ts";
import { until } from "../support/wait.ts";

async function start(args: string[], options = {}) {
  const running = await spawnSwitch(args, options);
  const client = new ControlClient(running.control);
  const ports = async () =>
    Object.fromEntries((await client.ports()).ports.map((p) => [p.name, p]));
  return Object.assign(running, { client, ports });
}

Deno.test("changes come back after a SIGKILL, and later edits of the file win", async () => {
  using folder = temporaryFolder();
  const configure = (rate, more = "") =>
    Deno.writeTextFileSync(
      folder.file("a.toml"),
      `version = 1\nstate = "state.json"\n[[tenant]]\nname = "acme"\n${more}
      [[port]]\nkind = "sink"\naddress = "out"\nrate = "${rate}"`,
    );
  const args = ["--config", folder.file("a.toml"), "--port", "sink:flagged"];
  const shown = async ({ client }) => (await client.config()).replace(/^control.*\n/m, "");
  configure("1mbit");
  await using first = await start(args);
  configure("2mbit", "weight = 4");
  first.child.kill("SIGHUP");
  await until(() => first.stderr.includes("Reloaded"));
  await first.client.addPort("source:a,load=1mbit,tenant=acme");
  await first.client.setPort("out", {
    "rate": "3mbit",
    "algorithm": "drr",
    "option.quantum": "99",
  });
  await first.client.removePort("flagged");
  await first.client.add("class", "bulk,port=80");
  await first.client.add("class", "voice,dscp=ef", "bulk");
  await first.client.set("tenant", "acme", { limit: "5mbit" });
  await first.client.add("tenant", "other,weight=2");
  const before = await shown(first);
  const rival = await mysched([...args, "--control", folder.file("rival.sock")]);
  assertOneLine(rival, 1, /state.json': another switch is using it/);
  await first.stop("SIGKILL");

  await using second = await start(args);
  assert.equal(await shown(second), before);
  assert.match(second.stdout, /Kept from .*: added port a, class voice, .*; removed port flagged/);
  assert.deepEqual(await sharesOf(second, "out", 10), { a: 1 });
  await second.stop();
  assert.equal(Deno.statSync(folder.file("state.json")).mode & 0o777, 0o600);

  await using alone = await start(["--state", folder.file("state.json")]);
  assert.equal(await shown(alone), before);
  await alone.stop();

  configure("4mbit", "weight = 4");
  await using third = await start(args);
  const { out, ...others } = await third.ports();
  assert.deepEqual([out.keys, Object.keys(others)], [{ rate: "4mbit" }, ["a"]]);
  assert.match(third.stdout, /Edited in .*: changed port out\n/);
});

Deno.test("without --state, a switch says as it stops which changes are lost", async () => {
  await using running = await start(["--port", "sink:a"]);
  await running.client.setPort("a", { weight: "2" });
  await running.stop();
  assert.match(running.stdout, /Without --state, .*: changed port a\n/);
});

Deno.test("the file is whole at every moment, and has every acknowledged change", async () => {
  using folder = temporaryFolder();
  const path = folder.file("state.json");
  const saved = () => parseState(Deno.readFileSync(path), "/").running.ports[0].weight;
  let acknowledged = 1;
  for (const changes of [20, 7, 13]) {
    await using running = await start(["--state", path, "--port", "sink:a"]);
    assert.equal((await running.client.port("a")).weight, saved());
    const last = (acknowledged = saved()) + changes;
    const changing = (async () => {
      for (;; acknowledged++) await running.client.setPort("a", { weight: `${acknowledged + 1}` });
    })().catch(() => {});
    // What a reader sees at some moment is what a SIGKILL at that moment would leave.
    const isCurrent = () => [0, 1].includes(saved() - acknowledged);
    while (acknowledged < last && !running.hasExited) {
      assert.ok(isCurrent());
      await new Promise(setImmediate);
    }
    await running.stop("SIGKILL");
    await changing;
    assert.ok(acknowledged >= last && isCurrent());
  }
});

Deno.test("a state file that cannot be used is named, and left as it is", async () => {
  using folder = temporaryFolder();
  const path = folder.file("state.json");
  const attempt = (state) => mysched(["--state", state, "--control", folder.file("c.sock")]);
  Deno.writeTextFileSync(path, '{"version": 1, "runn');
  assertOneLine(await attempt(path), 1, /state.json', which is left as it is: it is damaged/);
  assert.equal(Deno.readTextFileSync(path), '{"version": 1, "runn');
  assertOneLine(await attempt(folder.path), 1, /not a regular file/);
  assertOneLine(await attempt(folder.file("no/state.json")), 1, /there is no folder/);
});

Deno.test("an edit that clashes with a kept port stops the start, and spoils no state", async () => {
  using folder = temporaryFolder();
  const path = folder.file("state.json");
  await using first = await start(["--state", path, "--port", "sink:a"]);
  await first.client.addPort("sink:b");
  await first.stop();
  const before = Deno.readTextFileSync(path);
  const crowd = Array.from({ length: 500 }, (_, index) => `sink:s${index}`);
  const clashes = [[["sink:a,name=b"], "Two ports have the name 'b'"], [crowd, "at most 500"]];
  for (const [specs, why] of clashes) {
    const attempt = async () => (await start(["--state", path, ...portFlags(specs)])).stop();
    await assert.rejects(attempt, new RegExp(`kept in .*state.json.*${why}`));
    assert.equal(Deno.readTextFileSync(path), before);
  }
});

Deno.test("a port that cannot come back stays down, stops nothing, and returns", async () => {
  using folder = temporaryFolder();
  const { file } = folder;
  const writePlugin = () =>
    Deno.writeTextFileSync(file("mine.ts"), `export { default } from "${ROOT}/algorithms/drr.ts";`);
  writePlugin();
  Deno.mkdirSync(file("run"));
  const state = ["--state", file("state.json")];
  const args = [...state, ...portFlags([`stream:${file("run/vm.sock")}`, "sink:out"])];
  await using first = await start([...args, "--tenant", "acme"]);
  await first.client.addPort(`sink:plugged,algorithm=${file("mine.ts")}`);
  await first.client.addPort("source:member,load=1mbit,tenant=acme,to=out");
  await first.client.addPort("source:a,load=1mbit");
  await first.client.addPort(`stream:${file("run/unwanted.sock")}`);
  await first.stop();
  for (const name of ["run", "mine.ts"]) Deno.removeSync(file(name));

  const broken = ["--port", `stream:${file("run/new.sock")}`, "--control", file("c.sock")];
  const { code, stderr } = await mysched([...args, ...broken]);
  assert.equal(code, 1, "a port that is new must open");
  assert.match(stderr, /mysched: Port 'new': Cannot listen/);

  await using second = await start(args);
  const { vm, plugged, member } = await second.ports();
  assert.match(`${vm.state} ${vm.reason}`, /^down .*there is no folder/);
  assert.match(`${plugged.state} ${plugged.reason}`, /^down .*mine.ts.*no such file/);
  assert.match(`${member.state} ${member.reason}`, /^down there is no tenant called 'acme'/);
  assert.match(second.stderr, /^vm: stays down/m);
  assert.equal((await second.status()).ports[0].reason, vm.reason);
  assert.deepEqual(await sharesOf(second, "out", 10), { a: 1 });
  await second.client.removePort("unwanted");
  await second.client.setPort("vm", { weight: "7" });
  assert.match(Deno.readTextFileSync(file("state.json")), /mine\.ts/);

  await second.client.setPort("member", { tenant: "" });
  await second.client.setPort("plugged", { weight: "2" });
  Deno.mkdirSync(file("run"));
  writePlugin();
  await until(() => second.stderr.match(/is open again/g)?.length === 3, "three ports to open");
  assert.ok(existsSync(file("run/vm.sock")) && !existsSync(file("run/unwanted.sock")));
  assert.equal((await second.client.port("vm")).weight, 7);
  assert.equal((await second.client.port("plugged")).algorithm, file("mine.ts"));
  await until(async () => (await sharesOf(second, "out", 10)).member > 0);
});

Deno.test("a timed algorithm that now turns down its link keeps only that port down", async () => {
  using folder = temporaryFolder();
  const writePlugin = (refused) =>
    Deno.writeTextFileSync(
      folder.file("mine.ts"),
      `import drr from "${ROOT}/algorithms/drr.ts";
      export default { name: "mine", timed: true, create(link, { flowOptions }) {
        if (flowOptions.some(({ mood }) => mood === "${refused}")) throw new Error("no such mood");
        return drr.create(link);
      } };`,
    );
  const args = ["--state", folder.file("state.json")];
  writePlugin("sad");
  await using first = await start(args);
  await first.client.addPort(`sink:out,algorithm=${folder.file("mine.ts")}`);
  await first.client.addPort("source:a,load=1mbit,flow.mood=glad");
  await first.stop();
  writePlugin("glad");
  await using second = await start(args);
  const { out, a } = await second.ports();
  assert.match(`${a.state} ${out.state} ${out.reason}`, /^up down .*no such mood/);
});

testNeeding(
  namespacesAnd("mount"),
  "a full or read-only disk refuses a change, but not a start",
  async () => {
    using folder = temporaryFolder();
    const holder = new Deno.Command("unshare", {
      args: ["--mount", "sh", "-c", `mount -t tmpfs -o size=64k test "$0"; echo; cat`, folder.path],
      stdin: "piped",
      stdout: "piped",
    }).spawn();
    await using _ = { [Symbol.asyncDispose]: () => holder.stdin.close().then(() => holder.status) };
    for await (const _ of holder.stdout) break;
    const prefix = ["nsenter", "--mount", "--target", String(holder.pid)];
    const args = ["--state", folder.file("state.json"), "--port", "sink:a"];
    await using first = await start(args, { prefix });
    await first.client.setPort("a", { weight: "2" });
    await run(["sh", "-c", `cat /dev/zero > ${folder.file("filler")}; true`], { prefix });

    const before = await first.client.config();
    const changes = [
      () => first.client.addPort("sink:b"),
      () => first.client.setPort("a", { weight: "3" }),
      () => first.client.removePort("a"),
      () => first.client.add("class", "voice,dscp=ef"),
      () => first.client.add("tenant", "acme"),
    ];
    for (const change of changes) {
      await assert.rejects(change, /state.json': no space left on device/);
    }
    assert.equal(await first.client.config(), before);
    await first.stop("SIGKILL");

    await using second = await start([...args, "--port", "sink:c"], { prefix });
    assert.equal((await second.client.port("a")).weight, 2);
    await run(["rm", folder.file("filler")], { prefix });
    await second.client.addPort("sink:b");
    assert.match(await run(["cat", folder.file("state.json")], { prefix }), /"c".*"b".*declared/s);
    await second.stop();

    await run(["mount", "-o", "remount,ro", folder.path], { prefix });
    await using third = await start(args, { prefix });
    await assert.rejects(third.client.removePort("b"), /state.json': read-only file system/);
    await assert.rejects(start(args, { prefix }), /another switch is using it/);
  },
);

Deno.test("a port that is down displaces no open one at a restart, and is shown as a comment", async () => {
  using folder = temporaryFolder();
  const args = ["--state", folder.file("state.json"), "--port", "sink:up,rate=100mbit"];
  Deno.mkdirSync(folder.file("sockets"));
  await using first = await start(args);
  await first.client.addPort(`stream:${folder.file("sockets/old")},floor=60mbit`);
  await first.stop();
  Deno.removeSync(folder.file("sockets"));
  await using second = await start(args);
  await second.client.addPort("source:new,load=1kbit,floor=60mbit");
  await second.stop("SIGKILL");

  Deno.mkdirSync(folder.file("sockets"));
  await using third = await start(args);
  const ports = await third.ports();
  assert.equal(ports.new.state, "up");
  assert.match(ports.old.reason, /floors/);
  const shown = await third.client.config();
  assert.match(shown, /^# old cannot open: The floors.*\n# \[\[port\]\]\n# kind = "stream"/m);
  Deno.writeTextFileSync(folder.file("shown.toml"), shown);
  assert.match((await mysched(["config", "check", folder.file("shown.toml")])).stdout, /2 ports/);
});

Deno.test("a port that opened on a later try keeps its floor at the next restart", async () => {
  using folder = temporaryFolder();
  const args = ["--state", folder.file("state.json"), "--port", "sink:up,rate=100mbit"];
  for (const name of ["a", "b"]) {
    Deno.mkdirSync(folder.file(name));
    await using running = await start(args);
    await running.client.addPort(`stream:${folder.file(`${name}/${name}`)},floor=60mbit`);
    await running.stop();
    Deno.removeSync(folder.file(name));
  }
  await using retrying = await start(args);
  Deno.mkdirSync(folder.file("a"));
  await until(() => retrying.stderr.includes("a: is open again"));
  await retrying.stop();

  Deno.mkdirSync(folder.file("b"));
  await using last = await start(args);
  assert.match((await last.ports()).b.reason, /floors/);
});
