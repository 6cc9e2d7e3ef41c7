import assert from "node:assert/strict";
import { frame } from "../support/frames.ts";
import {
  assertOneLine,
  launch,
  outcomeOf,
  run,
  spawnSwitch,
  temporaryFolder,
} from "../support/process.ts";
import { testNeeding } from "../support/requirements.ts";
import { StreamPeer } from "../support/stream_peer.ts";
import { portOf, sharesOf } from "../support/switch.ts";
import { until } from "../support/wait.ts";

testNeeding(
  { commands: ["tcpdump", "tshark"] },
  "tcpdump and tshark read a capture of both directions",
  async () => {
    using folder = temporaryFolder();
    const [a, b, file] = ["a", "b", "a.pcap"].map(folder.file);
    await using running = await spawnSwitch([
      "--threads",
      "2",
      "--port",
      `stream:${a}`,
      "--port",
      `stream:${b}`,
    ]);
    using first = await StreamPeer.connect(a);
    using second = await StreamPeer.connect(b);
    await until(async () => (await running.status()).ports.every(({ state }) => state === "up"));
    const capture = launch(["capture", "a", "--write", file, "--control", running.control]);
    const size = () => Deno.stat(file).then(({ size }) => size, () => 0);
    await until(size, "the file's header");
    assertOneLine(await running.command(["capture", "a", "-w", folder.file("2")]), 1, /already/);

    await first.send(frame({ from: 1, length: 100 }));
    await second.receive();
    await second.send(frame({ from: 2, to: 1, length: 1514 }));
    await until(async () => await size() === 24 + 2 * 16 + 100 + 1514);
    capture.kill("SIGINT");
    const { code, stderr } = await outcomeOf(capture);
    assert.deepEqual([code, stderr.split("\n")[1]], [
      0,
      "2 frames captured, 0 missed by reading too slowly",
    ]);

    const fields = ["-e", "eth.src", "-e", "frame.len"];
    assert.equal(
      await run(["tshark", "-r", file, "-T", "fields", ...fields]),
      "02:00:00:00:00:01\t100\n02:00:00:00:00:02\t1514\n",
    );
    const dumped = await run(["sh", "-c", 'tcpdump -ttenqr - < "$0"', file]);
    assert.match(dumped, /00:01 > ff.*length 100.*00:02 > 02.*length 1514/s);
    assert.ok(Math.abs(parseFloat(dumped) - Date.now() / 1000) < 600, dumped);
  },
);

Deno.test("a reader that is slow loses captured frames, and never traffic", async () => {
  await using running = await spawnSwitch([
    "--port",
    "source:a,size=1000,to=b",
    "--port",
    "sink:b,rate=1gbit",
  ]);
  const capture = launch(["capture", "b", "--write", "-", "--control", running.control]);
  await until(async () => (await portOf(running, "b")).captureLost > 0, "copies to be lost");
  await sharesOf(running, "b", 50_000);
  assert.equal((await running.status()).totals.dropped, 0);
  await capture.stdout.cancel();
  assert.match(await new Response(capture.stderr).text(), /captured, [1-9]\d* missed/);
  assert.equal((await capture.status).code, 0);
});
