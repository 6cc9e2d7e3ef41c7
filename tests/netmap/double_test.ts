/** Runs the netmap suite against the double of the device. real.ts runs it against the module. */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { libraryPath } from "../../ffi/library.ts";
import { testNeeding } from "../support/requirements.ts";

const HERE = import.meta.dirname!;

for (const part of ["pipes", "interfaces"]) {
  testNeeding({ commands: ["cc"] }, `netmap ${part} work against the double`, async () => {
    libraryPath(); // If cargo has to run, then not with the double loaded.
    const folder = Deno.makeTempDirSync();
    try {
      const double = join(folder, "double.so");
      const sources = ["device.c", "rings.c"].map((file) => join(HERE, "double", file));
      execFileSync("cc", ["-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-o", double, ...sources]);
      const { success, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
        args: ["test", "-A", "--no-check", join(HERE, "suite", `${part}.ts`)],
        env: { LD_PRELOAD: double, NETMAP_SUITE: "double", NO_COLOR: "1" },
        signal: AbortSignal.timeout(300_000),
      }).output();
      const output = new TextDecoder().decode(Buffer.concat([stdout, stderr]));
      assert(success, output);
      assert.match(output, /^ok \| [1-9]\d* passed/m);
    } finally {
      Deno.removeSync(folder, { recursive: true });
    }
  });
}
