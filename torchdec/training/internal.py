"""What the commands use once their line is read. None of it is promised to users."""

from torchdec.training._preview import preview
from torchdec.training._run import processes, run, session_of, topology_of
from torchdec.training._signals import resumable
from torchdec.training.config.arguments import as_meant
from torchdec.training.experiments.comparison import compare
from torchdec.training.reports.curves import find_curves
from torchdec.training.reports.describe import description
from torchdec.training.reports.figures import check_figure, save_figure
from torchdec.training.reports.picture import figure_of
from torchdec.training.reports.plots import TAU, X_AXES, plot
from torchdec.training.reports.records import CURVES
from torchdec.training.storage.folder import default_path
