// Lets the same listeners be their own baseline, by turning the signing of their answers off and on.
import { Bus } from "@homelab-deploy/bus";

/** Runs in the listeners' process. Each SIGUSR2 flips the switch, and prints its new position. */
export function installSigningSwitch() {
  let signs = true;
  const { publish } = Bus.prototype;
  Bus.prototype.publish = function (subject, message, answers) {
    return publish.call(this, subject, message, signs ? answers : undefined);
  };
  process.on("SIGUSR2", () => {
    signs = !signs;
    console.log(signs ? "signing on" : "signing off");
  });
}
