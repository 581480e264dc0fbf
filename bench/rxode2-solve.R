# Run by bench/rxode2.R, in an R that has rxode2. The arguments are files that each hold a model's
# code and its data sets. Each gets rxode2's predictions for the samples in a file beside it.
options(rxode2.compile.O = "0")
rxode2::setRxThreads(1)

solve_records <- function(model, data) {
  solved <- rxode2::rxSolve(
    model,
    cbind(data, ROW = seq_len(nrow(data))),
    keep = "ROW",
    returnType = "data.frame",
    addDosing = FALSE,
    atol = 1e-10,
    rtol = 1e-10,
    ssAtol = 1e-9,
    ssRtol = 1e-9,
    maxsteps = 1e6
  )
  solved$ipredSim[match(which(data$EVID == 0), solved$ROW)]
}

or_message <- function(value) {
  tryCatch(suppressMessages(suppressWarnings(value)), error = conditionMessage)
}

for (file in commandArgs(TRUE)) {
  case <- readRDS(file)
  model <- or_message(rxode2::rxode2(eval(str2lang(case$code))))
  answers <- lapply(case$data, function(data) {
    if (is.character(model)) model else or_message(solve_records(model, data))
  })
  saveRDS(answers, paste0(file, ".answers"))
}
