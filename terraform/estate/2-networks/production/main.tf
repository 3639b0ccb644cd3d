terraform {
  backend "gcs" {}
}

variable "state_bucket" {
  type = string
}

module "network" {
  source       = "../../modules/network"
  environment  = "production"
  state_bucket = var.state_bucket
}

output "subnet" {
  value = module.network.subnet
}
