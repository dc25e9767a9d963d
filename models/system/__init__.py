"""Any recursive system of equations with jointly normal errors."""
