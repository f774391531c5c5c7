use super::Failure;
#[derive(clap::Args)]
pub struct SimulateArgs {}
pub fn simulate(_: &SimulateArgs) -> Result<(), Failure> {
    Ok(())
}
