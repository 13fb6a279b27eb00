// hd-listener, with a switch for the signing of its answers.
import { installSigningSwitch } from "./signing-switch.ts";

installSigningSwitch();
await import("../../apps/listener/src/main.ts");
