import assert from "node:assert/strict";
import { ControlClient } from "../../switch/api/client.ts";
import { resourcesOf, spawnSwitch, temporaryFolder } from "../support/process.ts";
import { StreamPeer } from "../support/stream_peer.ts";
import { assertBalanced } from "../support/switch.ts";
import { until } from "../support/wait.ts";

Deno.test("1000 rounds of adding and removing a port leak nothing", async () => {
  using folder = temporaryFolder();
  await using running = await spawnSwitch(["--port", "source:a,load=10mbit", "--port", "sink:b"]);
  const client = new ControlClient(running.control);
  const path = folder.file("guest");
  const specs = [`stream:${path}`, `vhost-user:${path}`, "source:guest,size=1000", "memory:guest"];
  async function churn(rounds) {
    for (let round = 0; round < rounds; round++) {
      await client.addPort(specs[round % specs.length]);
      using _peer = round % specs.length < 2 ? await StreamPeer.connect(path) : null;
      await client.removePort("guest");
    }
  }
  await churn(500);
  const before = resourcesOf(running.pid);
  await churn(1000);
  await until(() => resourcesOf(running.pid).descriptors <= before.descriptors);
  const after = resourcesOf(running.pid);
  // A port maps over 80 MB, and a heap breathes by some tens.
  assert.ok(after.mappings < before.mappings + 100, JSON.stringify([before, after]));
  assert.ok(after.reserved < before.reserved + 500e6, JSON.stringify([before, after]));
  assert.ok(after.resident < before.resident + 40e6, JSON.stringify([before, after]));
  assert.deepEqual([...Deno.readDirSync(folder.path)], []);
  assertBalanced(await running.status());
});
