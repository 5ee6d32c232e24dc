"""This module declares the warnings that any run can give."""

from ..core.messages import Message, largest

NO_DATA = Message(
    "run.no_data",
    "No data were found, because every value is missing: check that the input was read correctly.",
    cause="The image holds only NaN or infinity.",
    remedy="Check the file in another viewer, or with `sparse-recon info`.",
)
NOT_CONVERGED = Message(
    "run.not_converged",
    "The solver stopped at its limit of {limit} iterations, far from converging: raise {@max_iter}.",
    cause="The result was still changing by ten times the tolerance, or had not reached its last stage.",
    remedy="Raise **Max iterations**.",
    merge=largest("limit"),
)
DIFFERS_FROM_FILE = Message(
    "recipe.differs_from_file",
    "The {setting} that was asked for differs from the file's{values}: leave it out, unless the file is wrong.",
    cause="A recipe or a command gives a value, such as the pixel size, and the file records another. Yours was used.",
    remedy="If the file is right, leave the value out, or add `--set pixel_size=file`.",
)
BORROWED_SETTINGS = Message(
    "recipe.borrowed_settings",
    "The input does not record {settings}, so the recipe's first file stands in: if this one was taken otherwise, "
    "give its own values.",
    cause="The recipe read these values from the file that it was made on, and this input lacks them.",
    remedy="If they hold for this input too, or if you know its own, give them with `--set`.",
)
FIRST_IMAGE_ONLY = Message(
    "recipe.first_image_only",
    "The file holds {count} images, and only the first was processed: use Batch or the command line, which do them "
    "all, or choose one with read_image's series.",
    cause="`run_recipe` was given a file with several scenes or wells.",
    remedy="Use Batch or the command line, or pass it `read_image(path, series=1)` and so on.",
)
UNFINISHED = Message(
    "run.unfinished",
    "The run was stopped before its end, so this image is not final, and is empty where nothing was solved: run it "
    "again to the end.",
    cause="The file was saved from a widget after **Stop**.",
    remedy="Run it to the end, and save again.",
)
