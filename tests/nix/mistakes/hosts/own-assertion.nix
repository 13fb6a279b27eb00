{ config, ... }:
{
  assertions = [{
    assertion = config.services.openssh.enable;
    message = "Every host needs sshd, for emergencies.";
  }];
}
