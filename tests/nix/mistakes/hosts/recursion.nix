{ config, ... }:
{
  services.openssh.enable = true;
  networking.hostName = "${config.networking.hostName}-1";
}
