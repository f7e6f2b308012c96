"""DICOM images: the output, and a prior. Columns, rows and slices are the patient's x, y and z."""
