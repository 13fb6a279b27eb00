# A NixOS machine that deploys a specialisation of itself, with the real nixos-rebuild and switch-to-configuration.
self:
{ lib, ... }:
{
  name = "homelab-deploy";

  nodes.web1 = { config, pkgs, ... }: {
    imports = [ self.nixosModules.default self.nixosModules.host ];
    homelab.host.tier = "test";

    services.homelab-deploy.listener = {
      enable = true;
      natsUrl = "nats://127.0.0.1:4222";
      nkeyFile = "/run/keys/host.nkey";
      flakeUrl = "git+file:///srv/hosts";
      # The test's flake only points at a system that is in the store already.
      rebuildArgs = [ "--impure" "--no-reexec" ];
    };
    specialisation.next.configuration.services.homelab-deploy.listener.labels.release = "next";

    services.nats.enable = true;
    environment.systemPackages = [ self.packages.${pkgs.stdenv.hostPlatform.system}.hd-deploy pkgs.gitMinimal pkgs.nkeys ];
    nix.enable = true;
    nix.settings = { experimental-features = [ "nix-command" "flakes" ]; substituters = lib.mkForce [ ]; flake-registry = ""; };
    system.switch.enable = true;
    boot.loader.grub.enable = false;
    virtualisation = { memorySize = 2048; writableStore = true; };
  };

  testScript = ''
    import json
    import shlex

    def hd_deploy(args):
        return json.loads(web1.succeed(f"hd-deploy {args} --json --discover-timeout 20 --connect-timeout 20 --nats-url 127.0.0.1 --nkey-file /run/keys/host.nkey"))

    web1.wait_for_unit("homelab-deploy-listener.service")
    web1.wait_for_open_port(4222)

    with subtest("a key that appears late is picked up"):
        web1.succeed("nk -gen user > /run/keys/host.nkey")
        web1.wait_until_succeeds("journalctl -u homelab-deploy-listener | grep event=connected")

    with subtest("a deploy that restarts the listener completes"):
        system = web1.succeed("readlink -f /run/current-system/specialisation/next").strip()
        flake = '{ outputs = _: { nixosConfigurations.web1.config.system.build.toplevel = builtins.storePath "%s"; }; }' % system
        web1.succeed(
            "git init -b master /srv/hosts",
            f"echo {shlex.quote(flake)} > /srv/hosts/flake.nix",
            "git -C /srv/hosts add flake.nix",
            "git -C /srv/hosts -c user.name=Test -c user.email=test@example.invalid commit -m next",
        )
        result = hd_deploy("deploy.test.web1")["hosts"][0]
        assert (result["status"], result["system"]) == ("completed", system), result
        assert hd_deploy("hosts")["hosts"][0]["labels"]["release"] == "next"
  '';
}
