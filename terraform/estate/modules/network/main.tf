variable "environment" {
  type = string
}

variable "state_bucket" {
  type = string
}

data "terraform_remote_state" "org" {
  backend = "gcs"
  config  = { bucket = var.state_bucket, prefix = "1-org" }
}

resource "terraform_data" "subnet" {
  input = {
    project = data.terraform_remote_state.org.outputs.projects[var.environment]
    range   = cidrsubnet(data.terraform_remote_state.org.outputs.ranges[var.environment], 4, 0)
  }
}

output "subnet" {
  value = terraform_data.subnet.output
}
