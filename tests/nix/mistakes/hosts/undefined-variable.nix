{ pkgs, ... }:
{
  environment.systemPackages = with pkgs; [ htopp ];
}
