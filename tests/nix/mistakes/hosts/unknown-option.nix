{
  services.openssh.enable = true;
  services.nginx = {
    enabel = true;
  };
}
